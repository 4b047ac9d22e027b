openapi: 3.0.3
info: {title: Tenants}
servers: [{url: "http://10.0.0.2"}]
paths:
  /{tenant}/home: {get: {}}
