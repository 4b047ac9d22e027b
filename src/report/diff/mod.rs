//! What an edit changed, in words and as JSON.

pub mod blame;
pub mod causes;
pub mod changes;
pub mod credential_changes;
