x-timeouts: 3s
delete: {}
