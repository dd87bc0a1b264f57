//! Authenticates datagrams with HMAC-SHA256, cut to half its length as RFC 4868 does.

use hmac::{Hmac, Mac};
use sha2::{Digest, Sha256};

const TAG_LEN: usize = 16;

#[derive(Clone)]
pub(crate) struct Key(Hmac<Sha256>);

impl Key {
    /// From a secret and whatever says what the key is for. Other parts, or other cuts between them, give another key.
    pub(crate) fn derive(parts: &[&[u8]]) -> Self {
        let hash = |hash: Sha256, part: &&[u8]| hash.chain_update((part.len() as u64).to_be_bytes()).chain_update(part);
        let secret = parts.iter().fold(Sha256::new(), hash).finalize();
        Self(Hmac::new_from_slice(&secret).expect("HMAC takes a key of any length"))
    }

    /// Appends the tag.
    pub(crate) fn seal(&self, message: &mut Vec<u8>) {
        let tag = self.0.clone().chain_update(&message).finalize().into_bytes();
        message.extend(&tag[..TAG_LEN]);
    }

    /// The message, if its tag is right.
    pub(crate) fn open<'a>(&self, datagram: &'a [u8]) -> Option<&'a [u8]> {
        let (message, tag) = datagram.split_last_chunk::<TAG_LEN>()?;
        self.0.clone().chain_update(message).verify_truncated_left(tag).ok().map(|()| message)
    }
}

/// Octets that nobody can predict.
pub(crate) fn random<const N: usize>() -> [u8; N] {
    let mut octets = [0; N];
    getrandom::fill(&mut octets).expect("the kernel has had getrandom since Linux 3.17");
    octets
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn only_the_same_key_opens_an_unchanged_message() {
        let (key, mut datagram) = (Key::derive(&[b"ab", b"c"]), random::<20>().to_vec());
        key.seal(&mut datagram);
        assert_eq!(key.open(&datagram), Some(&datagram[..20]));
        assert_eq!(Key::derive(&[b"a", b"bc"]).open(&datagram), None);
        for at in 0..datagram.len() {
            let mut changed = datagram.clone();
            changed[at] ^= 1;
            assert_eq!((key.open(&changed), key.open(&datagram[..at])), (None, None));
        }
    }
}
