openapi: 3.0.3
info: { title: Shop, version: v1 }
x-wso2-basePath: /shop
x-wso2-auth-header: X-Token
x-wso2-sandbox-endpoints:
  urls: [http://127.0.0.1:8081]
  securityConfig: { type: basic, username: tester, password: never-shown }
paths:
  /orders:
    get: { security: [{ oauth: [read, write] }, { key: [] }] }
components:
  securitySchemes:
    oauth: { type: oauth2, flows: {} }
    key: { type: apiKey, in: header, name: apikey }
