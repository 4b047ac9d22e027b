openapi: 3.0.3
info: {title: Inherits}
servers: [{url: "http://10.0.0.1/inherits"}]
paths:
  /items:
    get: {}
    options: {}
