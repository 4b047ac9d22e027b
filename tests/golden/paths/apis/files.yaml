openapi: 3.2.0
info: {title: Files}
x-wso2-basePath: /files
x-wso2-production-endpoints: {urls: [http://10.0.0.1]}
paths:
  /list: {get: {}}
  /list/: {get: {}}
  /{name}.json: {get: {}}
  /raw/*: {get: {}}
  /odata/$metadata: {get: {}}
  /café: {get: {}}
  /search:
    query: {}
    additionalOperations: {PURGE: {}}
  /shared: {$ref: parts/item.yaml}
