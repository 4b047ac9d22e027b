//! Who may call: the gateway's security mode, and what a route gets from it.

use crate::base::diagnostic::{Code, Diagnostic};
use crate::reader::types::OneOf;
use crate::reader::{Block, Setting};

#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum SecurityMode {
    /// Every request reaches its backend, with its credentials.
    Passthrough,
    /// Operations answer 401 unless their file opens them.
    Closed,
}

#[derive(Clone, Copy, Debug, PartialEq, Eq, Hash)]
pub enum Access {
    /// The gateway checks nothing.
    Open,
    /// Every request gets 401.
    Closed,
}

/// What one level of an API file says about who may call.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum WrittenAccess {
    Plain(Access),
    /// Open, but in a form that Choreo Connect passes over. There, the level says this, if anything.
    LooselyOpen(Option<Access>),
    /// `x-auth-type: None` beside `x-wso2-disable-security: false`.
    Contradictory,
    /// Closed, because a key that may have closed it is misspelt, or a `$ref` is broken.
    InDoubt,
}

pub(super) const CLOSED: &str = "closed";
pub(super) const ENFORCER: &str = "enforcer";

const MODES: OneOf<SecurityMode> = OneOf(&[("passthrough", SecurityMode::Passthrough), (CLOSED, SecurityMode::Closed)]);

impl SecurityMode {
    pub(super) fn read(root: &Block<'_>) -> Setting<SecurityMode> {
        let security = root.key("security", "Who may call the APIs.").unlisted().table();
        root.vital(&["security", ENFORCER]);
        security.vital(&["mode"]);
        let about = "`closed` answers 401 unless a file opens the operation. It is the default when there is an \
                     [enforcer] table.";
        let written = security.key("mode", about).setting_or(MODES, SecurityMode::Passthrough);
        let mode = match (written.at(), root.fields.all(&[ENFORCER]).first()) {
            (Some(at), _) => Setting::written(written.value, "security.mode", at.clone()),
            (None, Some((enforcer, _))) if !security.has_values() => {
                Setting::written(SecurityMode::Closed, "[enforcer]", enforcer.span())
            }
            (None, _) => Setting::by_default(written.value, "security.mode"),
        };
        if let (SecurityMode::Closed, Some(at)) = (mode.value, mode.at()) {
            let message = "security mode is `closed`: operations answer 401 unless `x-wso2-disable-security: true` \
                           opens them; set `mode = \"passthrough\"` under [security] to let the backends authenticate";
            root.report().add(Diagnostic::warning(Code::SecurityClosed, at, message));
        }
        mode
    }
}
