openapi: 3.0.3
info: {title: Steered}
servers: [{url: "https://generated.test/api"}]
x-timeouts: 5
paths:
  /reports:
    get: {}
    post: {x-timeouts: 20}
