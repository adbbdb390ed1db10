//! No value is lost, and no result depends on how the input is cut.

use proptest::prelude::*;
use proptest::test_runner::RngSeed;

use super::*;
use crate::Workers;

/// An element called `name`, with `texts` as its values.
fn element(name: &'static str, texts: &'static str, levels: u32) -> BoxedStrategy<String> {
    let attributes = prop::collection::btree_map("[ab]|p:a|value", texts, 0..3);
    let content = match levels {
        0 => texts.boxed(),
        _ => {
            let child = element("[ab]|p:a|value", texts, levels - 1);
            let gap = prop::sample::select(&["", "\r\n ", "<!-- > -->"][..]);
            let children = prop::collection::vec((gap, child), 0..4).prop_map(|children| {
                children.iter().map(|(gap, child)| format!("{gap}{child}")).collect::<String>()
            });
            prop_oneof![1 => texts, 3 => children].boxed()
        }
    };
    let spell =
        |(name, attributes, content): (String, std::collections::BTreeMap<_, _>, String)| {
            let attributes: String =
                attributes.iter().map(|(key, it)| format!(" {key}='{it}'")).collect();
            format!("<{name}{attributes}>{content}</{name}>")
        };
    (name, attributes, content).prop_map(spell).boxed()
}

fn document(texts: &'static str) -> impl Strategy<Value = String> {
    prop::collection::vec(element("o", texts, 2), 1..5)
        .prop_map(|records| format!("<r xmlns:p='u'>\n{}</r>", records.join("\n")))
}

/// The words of `text` that start with `§`, sorted.
fn marked(text: &str) -> Vec<&str> {
    let mut words: Vec<_> = text.split('§').skip(1).map(|rest| &rest[..4]).collect();
    words.sort_unstable();
    words
}

proptest! {
    #![proptest_config(ProptestConfig {
        rng_seed: RngSeed::Fixed(3),
        failure_persistence: None,
        ..ProptestConfig::default()
    })]

    #[test]
    fn every_value_arrives_once(text in document("§[a-z]{4}"), bytes in 1..200usize) {
        let read = file(&*text).with(json!({"path": "r.o"})).sized(bytes, bytes).read();
        let rows = read.rows().to_string();
        prop_assert_eq!(marked(&rows), marked(&text));
    }

    #[test]
    fn no_result_depends_on_the_sample_the_chunks_or_the_threads(
        text in document("|[0-9]|2\\.5|007|NA|true|2025-01-31|e&amp;"),
        edit in prop::option::weighted(0.4, (any::<prop::sample::Index>(), prop::sample::select(&b"<>/&'!-x \n"[..]))),
        path in prop::sample::select(&[None, Some("r.o"), Some("r.o.*")][..]),
        (sample_bytes, chunk_bytes, threads) in (1..200usize, 1..200usize, 1..4usize),
    ) {
        let mut text = text.into_bytes();
        edit.into_iter().for_each(|(at, byte)| *at.get_mut(&mut text) = byte);
        let whole = file(text).with(json!({"path": path}));
        let mut cut = whole.clone().sized(sample_bytes, chunk_bytes);
        cut.survey.workers = Workers::unpooled(threads);
        let result = |case: Case| case.try_read().map(|it| (it.batch, it.lines)).map_err(|it| it.place().line);
        prop_assert_eq!(result(cut), result(whole));
    }
}
