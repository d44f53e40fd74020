/** About 1 KB of JSON. */
export const payload = {
  id: 42,
  items: Array.from({ length: 12 }, (_, id) => ({
    id,
    name: `Item number ${id}`,
    price: id * 1.25,
    inStock: id % 2 === 0,
    tags: ["one", "two"]
  }))
}

export const body = JSON.stringify(payload)

export const check = (value) => {
  if (value.id !== 42 || value.items[11].name !== "Item number 11") throw new Error("a wrong body came")
}

/** Cache-Control by path. Every response has an ETag. */
export const controls = { "/fresh": "max-age=86400", "/never": "no-store", "/check": "max-age=0, must-revalidate" }
