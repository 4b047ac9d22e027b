openapi: 3.0.3
servers: [{url: "http://10.0.0.1/api/service5"}]
paths: {/x: {get: {}}}
