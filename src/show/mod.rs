//! Routes as people and scripts read them. The commands and the status page share these.

pub mod reasons;
pub mod record;
pub mod timers;
