openapi: 3.0.3
info: {title: Shop, version: "1"}
servers: [{url: "http://127.0.0.1:8080"}]
paths:
  /orders/{id}:
    get: {}
