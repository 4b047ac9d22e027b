openapi: 3.0.3
info: {title: Pets, version: "1"}
servers: [{url: "http://10.0.0.1:8080/v1"}]
paths:
  /pets/{id}:
    get: {}
