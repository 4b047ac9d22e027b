//! The xDS protocol, in both variants: delta, and state of the world (SotW). Nothing here knows about APIs.
//!
//! An ADS stream has one [`Channel`] for each type of resource. A channel takes a [`Request`], which may change its
//! subscription and may ACK or NACK an earlier [`Response`]. Given the resources that the proxy should hold, the
//! channel makes the response that gets it there. Start at `channel.rs`.

mod channel;
mod message;
mod subscription;

pub use channel::{Channel, Channels, Event};
pub use message::{Interest, Protocol, Request, Response};
