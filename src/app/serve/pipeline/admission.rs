//! Which proxies a replica may serve. One that knows less must never overrule one that knew more, so a proxy that comes
//! with APIs is sent nothing until this replica is sure to have them all.

use crate::catalog::view::{State, View, is_of_failed_copy};
use crate::input::source::watch::FolderState;
use crate::xds::Admission;

/// `has_state` tells that this hourgate started from stored copies of all that it had served.
pub fn admission(has_state: bool, folder: FolderState, view: &View) -> Admission {
    let lacks_an_api = || {
        view.files.values().any(|file| file.state == Some(State::Rejected))
            || view.diagnostics().any(|diagnostic| is_of_failed_copy(&diagnostic))
    };
    match folder {
        FolderState::Unreadable | FolderState::Filling(_) if !has_state => Admission::Nobody,
        FolderState::Awaited if !has_state => Admission::NewProxies,
        FolderState::Present if !has_state && lacks_an_api() => Admission::NewProxies,
        // An upgrade that skips the changelog leaves the proxies as they are.
        _ if view.has_outdated_copy() => Admission::NewProxies,
        _ => Admission::Everyone,
    }
}
