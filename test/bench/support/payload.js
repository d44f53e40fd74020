const payloadOf = (length) => ({
  id: 42,
  items: Array.from({ length }, (_, id) => ({
    id,
    name: `Item number ${id}`,
    price: id * 1.25,
    inStock: id % 2 === 0,
    tags: ["one", "two"]
  }))
})

/** About 1 KB of JSON, and about 30 KB. */
export const [body, largeBody] = [12, 360].map((length) => JSON.stringify(payloadOf(length)))

export const check = (value) => {
  if (value.id !== 42 || value.items[11].name !== "Item number 11") throw new Error("a wrong body came")
}

/** Cache-Control by path. Every response has an ETag. */
export const controls = { "/fresh": "max-age=86400", "/never": "no-store", "/check": "max-age=0, must-revalidate" }

export const TOKEN = { authorization: "Bearer 0123456789abcdef" }
