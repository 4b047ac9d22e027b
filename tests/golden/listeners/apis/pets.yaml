swagger: "2.0"
info: {title: Pets}
host: pets.test
basePath: /v1
schemes: [http, https]
security: [{key: []}]
paths:
  /pets:
    get: {}
