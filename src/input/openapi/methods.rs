//! The keys of a path that are operations.

use crate::base::tree::Node;
use crate::input::config::apis::selector;

/// AWS's operation for every method that its path does not declare.
pub const AWS_ANY_METHOD: &str = "x-amazon-apigateway-any-method";

pub fn is_method(key: Node<'_>) -> bool {
    selector::is_method(key.name()) || key.name().eq_ignore_ascii_case(AWS_ANY_METHOD)
}
