openapi: 3.0.3
info: {title: Billing, version: v3}
x-wso2-basePath: /${stage}/{version}
x-wso2-production-endpoints: {urls: ["${backend}/billing"]}
x-timeouts: ${timeout}
paths:
  /invoices:
    get: {}
