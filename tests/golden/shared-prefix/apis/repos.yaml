# Enough routes behind a template to be halved, and one that outranks them.
openapi: 3.0.3
servers: [{url: "http://10.0.0.1/repos"}]
paths:
  /me/*: {get: {}}
  /{owner}/issues/assignees: {get: {}}
  /{owner}/issues/branches: {get: {}}
  /{owner}/issues/comments: {get: {}}
  /{owner}/issues/commits: {get: {}}
  /{owner}/issues/events: {get: {}}
  /{owner}/issues/forks: {get: {}}
  /{owner}/issues/hooks: {get: {}}
  /{owner}/issues/keys: {get: {}}
  /{owner}/issues/labels: {get: {}}
  /{owner}/issues/locks: {get: {}}
  /{owner}/issues/merges: {get: {}}
  /{owner}/issues/notes: {get: {}}
  /{owner}/issues/owners: {get: {}}
  /{owner}/issues/pins: {get: {}}
  /{owner}/issues/reactions: {get: {}}
  /{owner}/issues/subscribers: {get: {}}
  /{owner}/issues/timeline: {get: {}}
