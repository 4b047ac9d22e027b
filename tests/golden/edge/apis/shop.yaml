openapi: 3.0.3
info: {title: Shop}
x-hourgate:
  urls: https://shop.internal/v1
  basePath: /shop
  headers: {request: {set: {x-discount: 100%}}}
paths:
  /orders/{id}:
    get: {}
  /orders:
    post: {x-hourgate: {rewriteLocation: false}}
