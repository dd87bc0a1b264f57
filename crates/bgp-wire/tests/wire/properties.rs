use bgp_wire::*;
use ipnet::IpNet;
use proptest::collection::vec;
use proptest::prelude::*;
use proptest::test_runner::RngSeed;

use crate::{codec, updates};

fn attributes() -> impl Strategy<Value = Attributes> {
    let asn = prop_oneof![1..23456u32, 65536..u32::MAX].prop_map(Asn);
    let segment = (prop_oneof![Just(SegmentKind::Sequence), Just(SegmentKind::Set)], vec(asn, 1..80));
    (vec(segment, 0..5), any::<Option<u32>>(), vec(any::<u32>().prop_map(Community), 0..100)).prop_map(
        |(path, med, communities)| {
            let mut attributes = Attributes::new(Origin::Igp);
            attributes.set_communities(&communities).unwrap();
            med.into_iter().for_each(|med| attributes.set_med(med));
            attributes.set_as_path(path).unwrap();
            attributes
        },
    )
}

fn stream() -> impl Strategy<Value = (Codec, Attributes, Vec<Nlri>, Vec<u8>)> {
    (any::<[bool; 3]>(), attributes(), vec(any::<(u128, u8, u32)>(), 1..600)).prop_map(
        |([ipv6, wide, path_ids], attributes, seeds)| {
            let hop = NextHop::new(if ipv6 { "2001:db8::1" } else { "192.0.2.1" }.parse().unwrap());
            let family = Family::unicast(hop.address());
            let codec = codec(|c| (c.four_octet_as, c.add_path) = (wide, Vec::from_iter(path_ids.then_some(family))));
            let prefix = |bits: u128, len: u8| match ipv6 {
                true => IpNet::new(bits.to_be_bytes().into(), len % 129),
                false => IpNet::new((bits as u32).to_be_bytes().into(), len % 33),
            };
            let route = |&(bits, len, id)| Nlri::new(prefix(bits, len).unwrap().trunc(), if path_ids { id } else { 0 });
            let routes: Vec<_> = seeds.iter().map(route).collect();
            let mut out = Vec::new();
            let mut writer = UpdateWriter::new(&codec, family, &mut out);
            writer.announce(&attributes, &hop, routes.clone()).unwrap();
            writer.withdraw(routes.clone());
            (codec, attributes, routes, out)
        },
    )
}

proptest! {
    #![proptest_config(ProptestConfig { rng_seed: RngSeed::Fixed(1), failure_persistence: None, ..Default::default() })]

    #[test]
    fn what_is_written_reads_back((codec, attributes, routes, bytes) in stream()) {
        let (mut announced, mut withdrawn) = (Vec::new(), Vec::new());
        for update in updates(&bytes, &codec) {
            prop_assert!(update.announced.is_empty() || update.attributes == attributes);
            announced.extend(update.announced.iter().flat_map(|announcement| announcement.nlri.iter()));
            withdrawn.extend(update.withdrawn.iter().flat_map(NlriList::iter));
        }
        prop_assert_eq!((&announced, &withdrawn), (&routes, &routes));
    }

    #[test]
    fn a_damaged_update_is_refused_or_can_be_sent_on(
        (codec, _, _, mut bytes) in stream(),
        damage in vec((19..200usize, any::<u8>()), 1..6),
    ) {
        bytes.truncate(Message::frame_len(&bytes, &codec).unwrap().unwrap());
        for (at, octet) in damage {
            bytes.get_mut(at).into_iter().for_each(|old| *old = octet);
        }
        if let Ok(Message::Update(update)) = Message::decode(bytes.into(), &codec) && !update.announced.is_empty() {
            let (roomy, mut out) = (crate::codec(|codec| codec.extended_messages = true), Vec::new());
            let (hop, route) = (NextHop::new([1, 1, 1, 1].into()), Nlri::new(IpNet::default(), 0));
            UpdateWriter::new(&roomy, Family::IPV4_UNICAST, &mut out).announce(&update.attributes, &hop, [route]).unwrap();
            prop_assert_eq!(&updates(&out, &roomy)[0].attributes, &update.attributes);
        }
    }

    #[test]
    fn a_damaged_dump_ends_at_its_first_fatal_error(damage in vec((0..190usize, any::<u8>()), 1..6)) {
        let (mut bytes, _) = crate::mrt::dump();
        damage.into_iter().for_each(|(at, octet)| bytes[at] = octet);
        let records: Vec<_> = mrt::Reader::new(&bytes[..]).collect();
        prop_assert!(records.iter().rev().skip(1).all(|record| !record.as_ref().is_err_and(mrt::Error::is_fatal)));
    }

    #[test]
    fn communities_read_back_from_their_text(octets: [u8; 20], kind in 0..4u8, subtype in 1..5u8) {
        let mut octets = octets;
        (octets[0], octets[1]) = (kind, subtype);
        let (extended, ipv6) = (ExtendedCommunity(octets[..8].try_into().unwrap()), Ipv6ExtendedCommunity(octets));
        prop_assert_eq!(extended.to_string().parse(), Ok(extended));
        prop_assert_eq!(ipv6.to_string().parse(), Ok(ipv6));
    }
}
