//! The commands that keep running, with their [`logging`] and [`signals`]. [`up`] is [`serve`] with a local Envoy.

pub mod demo_backend;
pub mod logging;
pub mod serve;
pub mod signals;
pub mod up;
