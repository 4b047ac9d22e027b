mod base;
mod config;
mod envoy;
mod model;
mod openapi;
