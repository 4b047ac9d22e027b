//! The program. The [`cli`] runs one command. For `serve`, that starts the control plane ([`serve`]) with its [`admin`]
//! port. Other commands ask such a port, or compile the files themselves.

pub mod admin;
pub mod cli;
mod http;
pub mod serve;
