mod base;
mod catalog;
mod config;
mod envoy;
mod model;
mod openapi;
mod source;
mod xds;
