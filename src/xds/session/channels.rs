//! A stream's channels, one for each kind of resource.

use std::ops::{Deref, DerefMut};

use enum_map::{Enum, EnumMap};

use crate::envoy::resource::Kind;
use crate::xds::channel::Channel;
use crate::xds::message::Protocol;

pub struct Channels(EnumMap<Kind, Channel>);

impl Channels {
    pub fn new(protocol: Protocol) -> Channels {
        Channels(EnumMap::from_fn(|kind: Kind| Channel::new(kind.type_url(), protocol)))
    }

    pub fn both_mut(&mut self, kinds: [Kind; 2]) -> [&mut Channel; 2] {
        self.0.as_mut_slice().get_disjoint_mut(kinds.map(Kind::into_usize)).expect("the two kinds differ")
    }
}

impl Deref for Channels {
    type Target = EnumMap<Kind, Channel>;

    fn deref(&self) -> &EnumMap<Kind, Channel> {
        &self.0
    }
}

impl DerefMut for Channels {
    fn deref_mut(&mut self) -> &mut EnumMap<Kind, Channel> {
        &mut self.0
    }
}
