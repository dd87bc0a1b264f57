//! Sets of ids, in pages that exist only while they hold something.
//!
//! The page is the unit of work throughout: of export, of kernel updates and of reclaiming ids.

use std::ops::{BitAnd, BitOr, Sub};

const WORDS: usize = 64;
/// Ids to a page: enough to fill UPDATEs and spread the cost of a message between threads, and few enough to be
/// handled within a millisecond.
pub(crate) const PAGE_LEN: u32 = 64 * WORDS as u32;

/// The members of one page. Methods take whole ids and ignore the page number in them.
#[derive(Clone, Copy, PartialEq, Eq)]
pub(crate) struct Page([u64; WORDS]);

impl Page {
    pub(crate) const EMPTY: Self = Self([0; WORDS]);
    pub(crate) const FULL: Self = Self([u64::MAX; WORDS]);

    #[inline]
    fn locate(id: u32) -> (usize, u64) {
        (id as usize / 64 % WORDS, 1 << (id % 64))
    }

    #[inline]
    pub(crate) fn contains(&self, id: u32) -> bool {
        let (word, bit) = Self::locate(id);
        self.0[word] & bit != 0
    }

    #[inline]
    pub(crate) fn insert(&mut self, id: u32) {
        let (word, bit) = Self::locate(id);
        self.0[word] |= bit;
    }

    #[inline]
    pub(crate) fn remove(&mut self, id: u32) {
        let (word, bit) = Self::locate(id);
        self.0[word] &= !bit;
    }

    pub(crate) fn is_empty(&self) -> bool {
        *self == Self::EMPTY
    }

    pub(crate) fn len(&self) -> usize {
        self.0.iter().filter(|&&word| word != 0).map(|word| word.count_ones() as usize).sum()
    }

    /// The members in rising order, if this is page `number`.
    pub(crate) fn ids(&self, number: u32) -> impl Iterator<Item = u32> + '_ {
        self.0.iter().zip((number * PAGE_LEN..).step_by(64)).flat_map(|(&(mut word), base)| {
            std::iter::from_fn(move || {
                let id = (word != 0).then(|| base + word.trailing_zeros());
                word &= word.wrapping_sub(1);
                id
            })
        })
    }

    fn combine(self, other: Self, operation: impl Fn(u64, u64) -> u64) -> Self {
        Self(std::array::from_fn(|word| operation(self.0[word], other.0[word])))
    }
}

impl BitOr for Page {
    type Output = Self;

    fn bitor(self, other: Self) -> Self {
        self.combine(other, |a, b| a | b)
    }
}

impl BitAnd for Page {
    type Output = Self;

    fn bitand(self, other: Self) -> Self {
        self.combine(other, |a, b| a & b)
    }
}

impl Sub for Page {
    type Output = Self;

    fn sub(self, other: Self) -> Self {
        self.combine(other, |a, b| a & !b)
    }
}

#[derive(Default)]
pub(crate) struct Bitmap {
    pages: Vec<Option<Box<Page>>>,
    used: usize,
}

impl Bitmap {
    pub(crate) fn is_empty(&self) -> bool {
        self.used == 0
    }

    #[inline]
    pub(crate) fn insert(&mut self, id: u32) {
        self.page_mut(id / PAGE_LEN).insert(id);
    }

    pub(crate) fn contains(&self, id: u32) -> bool {
        self.page(id / PAGE_LEN).contains(id)
    }

    #[inline]
    pub(crate) fn page(&self, number: u32) -> &Page {
        self.pages.get(number as usize).and_then(Option::as_deref).unwrap_or(&Page::EMPTY)
    }

    /// Adds the members of `page`.
    pub(crate) fn merge(&mut self, number: u32, page: &Page) {
        if !page.is_empty() {
            let ours = self.page_mut(number);
            *ours = *ours | *page;
        }
    }

    /// Removes a page and returns its members.
    pub(crate) fn take(&mut self, number: u32) -> Page {
        let page = self.pages.get_mut(number as usize).and_then(Option::take);
        self.used -= usize::from(page.is_some());
        page.map_or(Page::EMPTY, |page| *page)
    }

    /// The number of the first page, at or after `from`, that has members.
    pub(crate) fn next_page(&self, from: u32) -> Option<u32> {
        let rest = self.pages.get(from as usize..).filter(|_| !self.is_empty())?;
        rest.iter().position(Option::is_some).map(|offset| from + offset as u32)
    }

    /// Removes and returns each page that has members.
    pub(crate) fn drain(&mut self) -> impl Iterator<Item = (u32, Page)> + '_ {
        let mut number = 0;
        std::iter::from_fn(move || {
            number = self.next_page(number)?;
            Some((number, self.take(number)))
        })
    }

    #[inline]
    fn page_mut(&mut self, number: u32) -> &mut Page {
        if self.pages.len() <= number as usize {
            self.pages.resize(number as usize + 1, None);
        }
        self.pages[number as usize].get_or_insert_with(|| {
            self.used += 1;
            Box::new(Page::EMPTY)
        })
    }
}
