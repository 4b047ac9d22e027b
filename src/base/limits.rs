//! Bounds on input, so that no file or proxy can exhaust the control plane.

pub const FILE_BYTES: u64 = 32 << 20;
pub const NESTING: usize = 128;
pub const ALIASED_NODES: u64 = 1_000_000;
pub const OPERATIONS: usize = 50_000;
/// Bounds the search for conflicts, which checks each route on each host.
pub const OPERATIONS_TIMES_HOSTS: usize = 250_000;
pub const PATH_BYTES: usize = 2048;
pub const REPLY_BODY_BYTES: usize = 4096;
/// Envoy accepts 16 KiB, and each `%` is doubled to escape it.
pub const HEADER_VALUE_BYTES: usize = 8000;
pub const HEADER_RULES: usize = 100;
/// For a key server's reply.
pub const KEY_SET_BYTES: usize = 512 << 10;
pub const XDS_REQUEST_BYTES: usize = 16 << 20;
pub const XDS_NAME_BYTES: usize = 32 << 20;
