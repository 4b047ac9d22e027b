openapi: 3.1.0
info: { title: Shop }
servers: [{ url: "http://127.0.0.1:8080/shop" }]
paths:
  /health:
    get: { security: [] }
  /orders/{id}:
    get: { security: [{ oauth: [read] }, { key: [] }] }
    put: { security: [{ basic: [] }] }
    delete: {}
components:
  securitySchemes:
    oauth: { type: oauth2, flows: {} }
    key: { type: apiKey, in: query, name: key }
    basic: { type: http, scheme: basic }
