//! `balance`: how a backend's requests are shared out among its addresses.

use crate::input::reader::OneOf;

pub const BALANCE: OneOf<Balance> =
    OneOf(&[("least-requests", Balance::LeastRequests), ("round-robin", Balance::RoundRobin)]);

pub const ABOUT: &str = "Which address gets a request: one with few in flight, or each in turn.";

#[derive(Clone, Copy, Debug, PartialEq, Eq, Hash)]
pub enum Balance {
    LeastRequests,
    RoundRobin,
}
