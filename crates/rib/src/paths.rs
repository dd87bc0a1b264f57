//! The paths of one family: a linked list per prefix, all in one array.
//!
//! A path is sixteen bytes. The last link of a list points back at the prefix, so a scan of the array finds a path's
//! prefix without a field for it. A path's place in the array is also its outgoing Add-Path identifier, which is why
//! a withdrawn path stays linked, with no route, until every neighbor that was sent it has been told.

use crate::SourceId;
use crate::prefixes::PrefixId;
use crate::routes::RouteId;
use crate::stale::Epoch;

#[derive(Debug, Clone, Copy, PartialEq, Eq, Hash)]
pub(crate) struct PathId(pub(crate) u32);

impl PathId {
    /// Some speakers take identifier 0 for none.
    pub(crate) fn on_wire(self) -> u32 {
        self.0 + 1
    }
}

/// The next path, or the prefix when there is none.
#[derive(Clone, Copy, PartialEq)]
struct Link(u32);

impl Link {
    const END: u32 = 1 << 31;
    const FREE: Self = Self(u32::MAX);

    #[inline]
    fn path(self) -> Option<PathId> {
        (self.0 & Self::END == 0).then_some(PathId(self.0))
    }
}

pub(crate) struct Path {
    next: Link,
    /// `None` once withdrawn.
    pub(crate) route: Option<RouteId>,
    /// The identifier that the source gave it.
    pub(crate) path_id: u32,
    pub(crate) source: SourceId,
    /// Accepted and reachable when last looked at. A sweep brings it up to date.
    pub(crate) usable: bool,
    pub(crate) epoch: Epoch,
}

#[derive(Default)]
pub(crate) struct Paths {
    heads: Vec<Link>,
    paths: Vec<Path>,
    free: Vec<PathId>,
}

impl Paths {
    /// Gives a new prefix id its empty list.
    pub(crate) fn add_list(&mut self) {
        self.heads.push(Link(Link::END | self.heads.len() as u32));
    }

    /// Withdrawn paths included.
    #[inline]
    pub(crate) fn of(&self, prefix: PrefixId) -> impl Iterator<Item = (PathId, &Path)> {
        let at = |link: Link| link.path().map(|id| (id, &self[id]));
        std::iter::successors(at(self.heads[prefix.0 as usize]), move |(_, path)| at(path.next))
    }

    #[inline]
    pub(crate) fn first(&self, prefix: PrefixId) -> Option<PathId> {
        self.heads[prefix.0 as usize].path()
    }

    #[inline]
    pub(crate) fn after(&self, id: PathId) -> Option<PathId> {
        self[id].next.path()
    }

    /// `None` if the id is not in use.
    #[inline]
    pub(crate) fn prefix_of(&self, id: PathId) -> Option<PrefixId> {
        let mut link = self.paths.get(id.0 as usize)?.next;
        while let Some(next) = link.path() {
            link = self[next].next;
        }
        (link != Link::FREE).then_some(PrefixId(link.0 & !Link::END))
    }

    /// Adds a path with no route yet.
    pub(crate) fn link(&mut self, prefix: PrefixId, source: SourceId) -> PathId {
        let id = self.free.pop().unwrap_or(PathId(self.paths.len() as u32));
        let next = std::mem::replace(&mut self.heads[prefix.0 as usize], Link(id.0));
        let path = Path { next, route: None, path_id: 0, source, usable: false, epoch: Epoch::default() };
        match self.paths.get_mut(id.0 as usize) {
            Some(slot) => *slot = path,
            None => self.paths.push(path),
        }
        id
    }

    pub(crate) fn unlink(&mut self, prefix: PrefixId, id: PathId) {
        let before = self.of(prefix).find(|(_, path)| path.next == Link(id.0)).map(|(before, _)| before);
        let next = std::mem::replace(&mut self[id].next, Link::FREE);
        match before {
            Some(before) => self[before].next = next,
            None => self.heads[prefix.0 as usize] = next,
        }
        self.free.push(id);
    }

    /// One more than the highest id there has been.
    pub(crate) fn end(&self) -> u32 {
        self.paths.len() as u32
    }

    pub(crate) fn len(&self) -> usize {
        self.paths.len() - self.free.len()
    }
}

impl std::ops::Index<PathId> for Paths {
    type Output = Path;

    #[inline]
    fn index(&self, id: PathId) -> &Path {
        &self.paths[id.0 as usize]
    }
}

impl std::ops::IndexMut<PathId> for Paths {
    #[inline]
    fn index_mut(&mut self, id: PathId) -> &mut Path {
        &mut self.paths[id.0 as usize]
    }
}
