openapi: 3.1.0
info: { title: Orders, version: "1" }
x-wso2-basePath: /orders
x-wso2-production-endpoints:
  urls: [http://127.0.0.1:8080]

# Any signed-in user, unless an operation says otherwise.
security:
  - user: []

paths:
  /status:
    get:
      security: [] # anyone
  /mine:
    get: {}
  /export:
    get:
      security: # a user with this scope, or a partner's key
        - user: [orders:export]
        - partner: []

components:
  securitySchemes:
    user: { type: http, scheme: bearer }
    partner: { type: apiKey, in: header, name: X-API-Key }
