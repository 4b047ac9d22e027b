//! Observed traffic, in words and as JSON.
//!
//! [`words`] formats figures, [`failures`] says how requests failed, and [`reasons`] explains a verdict. The rest serve one command each: [`text`] and
//! [`json`] are for `traffic`, then [`suggestions`], [`timeouts`] (`why`) and [`warnings`] (`check`).

pub mod failures;
pub mod json;
pub mod reasons;
pub mod suggestions;
pub mod text;
pub mod timeouts;
pub mod warnings;
pub mod words;
