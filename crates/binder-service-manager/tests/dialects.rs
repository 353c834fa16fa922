// SPDX-License-Identifier: Apache-2.0 OR BSD-3-Clause

//! The bytes of each release, and replies that lie.

use binder_abi::{FlatObject, Handle, PtrCookie};
use binder_service_manager::{Dialect, Error, Parcel};
use zerocopy::IntoBytes;

fn dialect(level: u32) -> Dialect {
    Dialect::new(level, "binder").unwrap()
}

fn answered(dialect: Dialect, error: Option<Error>) -> Dialect {
    dialect.negotiate(|_, _| Ok::<_, ()>(error)).unwrap()
}

fn handle() -> FlatObject {
    FlatObject::remote(Handle(7), true, 0)
}

fn words(words: &[i32]) -> Parcel {
    Parcel::bytes(words.as_bytes())
}

#[test]
fn each_level_has_its_codes_header_and_stability() {
    let early = answered(dialect(35), Some(Error::Status(-74)));
    let cases: [(Dialect, [u32; 2], &[i32]); 10] = [
        (dialect(29), [2, 3], &[]),
        (dialect(30), [2, 3], &[12]),
        (dialect(31), [2, 3], &[0x0c00_0001]),
        (dialect(32), [2, 3], &[0x0c00_0001]),
        (dialect(33), [2, 3], &[12]),
        (dialect(34), [2, 3], &[12]),
        (early, [2, 3], &[12]),
        (answered(dialect(35), None), [3, 4], &[12]),
        (dialect(36), [3, 5], &[12]),
        (dialect(37), [3, 5], &[12]),
    ];
    for (dialect, codes, stability) in cases {
        let (code, add) = dialect.add("x", handle().into());
        assert_eq!([dialect.check("x").0, code], codes);
        let header: &[i32] = if stability.is_empty() {
            &[i32::MIN, -1, 26]
        } else {
            &[i32::MIN, -1, 0x5359_5354, 26]
        };
        assert!(add.data.starts_with(header.as_bytes()), "{dialect:?}");
        let tail =
            [[1, 0x78].as_bytes(), handle().as_bytes(), stability.as_bytes(), [0, 8].as_bytes()]
                .concat();
        assert_eq!(add.data[4 * header.len() + 56..], tail, "{dialect:?}");
    }
    assert_eq!(&Dialect::new(33, "vndbinder").unwrap().check("x").1.data[8..12], b"RDNV");
    assert_eq!([28, 38].map(|level| Dialect::new(level, "binder")), [None, None]);
}

#[test]
fn a_manager_on_vndbinder_gets_the_header_that_it_accepts() {
    for (error, partition) in [(None, b"RDNV"), (Some(Error::Status(-0x7fff_ffff)), b"TSYS")] {
        let dialect = answered(Dialect::new(36, "vndbinder").unwrap(), error);
        assert_eq!(&dialect.check("x").1.data[8..12], partition);
    }
}

#[test]
fn a_stability_is_carried_from_one_encoding_to_another() {
    let reply = words(&[0]).with_object(handle()).with_i32(0x3f00_0001);
    let service = dialect(31).read_check(&reply).unwrap().unwrap();
    assert!(dialect(36).add("x", service).1.data.ends_with([63, 0, 8].as_bytes()));
}

#[test]
fn both_forms_of_android_15s_union_are_read_and_an_accessor_is_not() {
    let found = |start: &[i32]| {
        let reply = words(start).with_object(handle()).with_i32(12);
        answered(dialect(35), None).read_check(&reply).unwrap().map(|service| service.object)
    };
    assert_eq!(
        [found(&[0, 1, 0]), found(&[0, 1, 0, 1, 36]), found(&[0, 1, 1])],
        [Some(handle()), Some(handle()), None]
    );
}

#[test]
fn null_is_absence_and_a_forged_or_short_reply_is_an_error() {
    let untranslated =
        |object: FlatObject| Parcel::bytes(&[&[0; 4], object.as_bytes(), &[0; 4]].concat());
    assert_eq!(dialect(29).read_check(&words(&[0])), Ok(None));
    assert_eq!(
        dialect(36).read_check(&untranslated(FlatObject::local(PtrCookie::default(), true, 0))),
        Ok(None)
    );
    assert_eq!(dialect(36).read_check(&untranslated(handle())), Err(Error::Malformed));
    assert_eq!(dialect(36).read_check(&words(&[-1])), Err(Error::Exception(-1)));
    let whole = words(&[0]).with_object(handle()).with_i32(12);
    for length in 0..whole.data.len() {
        let mut short = whole.clone();
        short.data.truncate(length);
        assert_eq!(dialect(36).read_check(&short), Err(Error::Malformed));
    }
    assert_eq!(words(&[i32::MAX, 0]).reader().string(), Err(Error::Malformed));
}
