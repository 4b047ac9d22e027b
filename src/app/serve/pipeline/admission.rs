//! Which proxies a replica may serve. One that knows less must never overrule one that knew more, so a proxy that comes
//! with APIs is sent nothing until this replica is sure to have them all.

use crate::catalog::view::{State, View};
use crate::input::source::watch::FolderState;
use crate::xds::Audience;

pub struct Admission {
    /// It started from stored copies of all that it had served.
    pub has_state: bool,
}

impl Admission {
    /// Once this has been [`Audience::Everyone`], it stays so.
    pub fn audience(&self, folder: FolderState, view: &View) -> Audience {
        // An upgrade that skips the changelog leaves the proxies as they are.
        let by_files = if view.has_outdated_copy() { Audience::NewProxies } else { Audience::Everyone };
        if self.has_state {
            return by_files;
        }
        match folder {
            FolderState::Unreadable | FolderState::Filling(_) => Audience::Nobody,
            FolderState::Awaited => Audience::NewProxies,
            FolderState::Present if view.files.values().any(|file| file.state == Some(State::Rejected)) => {
                Audience::NewProxies
            }
            FolderState::Present => by_files,
        }
    }
}
