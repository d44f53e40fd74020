import js from "@eslint/js"
import { defineConfig } from "eslint/config"
import globals from "globals"
import tseslint from "typescript-eslint"

export default defineConfig(
  { ignores: ["dist"] },
  js.configs.recommended,
  tseslint.configs.recommended,
  { languageOptions: { globals: globals.nodeBuiltin } },
  {
    files: ["src/**/*.{ts,cts}"],
    // Its types are checked where it is built, beside Effect 4.
    ignores: ["src/internal/effect/v4/**"],
    extends: [tseslint.configs.recommendedTypeChecked],
    languageOptions: { parserOptions: { projectService: true } },
    rules: {
      "@typescript-eslint/no-non-null-assertion": "error",
      "no-restricted-imports": [
        "error",
        ...["effect", "@effect/platform", "@effect/platform-node"].map((name) => ({
          name,
          message: "Import a subpath: a barrel slows every start-up."
        }))
      ]
    }
  }
)
