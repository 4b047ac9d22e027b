//! From files on disk to typed values with their positions.
//!
//! [`source`] watches the files and gives their text. [`config`] reads config.toml and [`openapi`] reads an API file.
//! Both declare their keys through [`reader`]. Nothing here decides which value a route gets: that is for `model`.

pub mod config;
pub mod openapi;
pub mod reader;
pub mod source;
