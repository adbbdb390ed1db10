use std::collections::VecDeque;
use std::io::{self, Read, Write};
use std::sync::Arc;

use proptest::prelude::*;

use super::*;
use crate::{BytesInput, Compression, Depth, Input, ReadOptions, Result, Survey, Workers};

fn gzip(text: &[u8]) -> Vec<u8> {
    let mut encoder = flate2::write::GzEncoder::new(Vec::new(), flate2::Compression::fast());
    encoder.write_all(text).unwrap();
    encoder.finish().unwrap()
}

fn zstd(text: &[u8]) -> Vec<u8> {
    zstd::encode_all(text, 1).unwrap()
}

fn bzip2(text: &[u8]) -> Vec<u8> {
    let mut encoder = bzip2::write::BzEncoder::new(Vec::new(), bzip2::Compression::fast());
    encoder.write_all(text).unwrap();
    encoder.finish().unwrap()
}

fn xz(text: &[u8]) -> Vec<u8> {
    liblzma::encode_all(text, 0).unwrap()
}

pub(super) fn file(name: &str, bytes: &[u8], options: &ReadOptions) -> TextInput {
    TextInput::new(Arc::new(BytesInput::new(name, bytes.to_vec())), options).unwrap()
}

pub(super) fn pieces(input: &TextInput, piece_bytes: usize) -> Result<Vec<Piece>> {
    Cutter::new(input.open()?, LineEnds, piece_bytes).collect()
}

fn text_of(name: &str, bytes: &[u8]) -> Result<Vec<u8>> {
    let pieces = pieces(&file(name, bytes, &ReadOptions::default()), 64)?;
    Ok(pieces.into_iter().flat_map(|piece| piece.text).collect())
}

/// A pipe that pauses after each of its bursts.
#[derive(Debug, Clone)]
pub(crate) struct Pipe(Arc<str>, VecDeque<Vec<u8>>);

impl Pipe {
    pub(crate) fn input<'a>(bursts: impl IntoIterator<Item = &'a [u8]>) -> Arc<dyn Input> {
        Arc::new(Self("-".into(), bursts.into_iter().map(<[u8]>::to_vec).collect()))
    }

    pub(super) fn of<'a>(bursts: impl IntoIterator<Item = &'a [u8]>) -> TextInput {
        TextInput::new(Self::input(bursts), &ReadOptions::default()).unwrap()
    }
}

impl Read for Pipe {
    fn read(&mut self, buffer: &mut [u8]) -> io::Result<usize> {
        let Some(burst) = self.1.front_mut() else { return Ok(0) };
        if burst.is_empty() {
            self.1.pop_front();
            return Err(io::ErrorKind::WouldBlock.into());
        }
        let count = burst.as_slice().read(buffer)?;
        burst.drain(..count);
        Ok(count)
    }
}

impl Input for Pipe {
    fn name(&self) -> &Arc<str> {
        &self.0
    }

    fn size(&self) -> Option<u64> {
        None
    }

    fn open(&self) -> io::Result<Box<dyn Read + Send>> {
        Ok(Box::new(self.clone()))
    }

    fn read_at(&self, _: u64, _: usize) -> io::Result<bytes::Bytes> {
        Err(io::ErrorKind::Unsupported.into())
    }
}

#[test]
fn the_content_names_the_codec_and_the_mark_is_dropped() {
    let marked = b"\xef\xbb\xbfa\nb\n";
    for stored in [marked.to_vec(), gzip(marked), zstd(marked), bzip2(marked), xz(marked)] {
        assert_eq!(text_of("a.txt", &stored).unwrap(), b"a\nb\n");
        assert_eq!(text_of("a.txt.gz", &stored).unwrap(), b"a\nb\n");
    }
}

#[test]
fn every_member_of_an_archive_is_read() {
    for pack in [gzip, zstd, bzip2, xz] {
        let stored = [pack(b"a\n"), pack(b""), pack(b"\xef\xbb\xbfb\n")].concat();
        assert_eq!(text_of("a", &stored).unwrap(), b"a\nb\n");
    }
}

#[test]
fn an_archive_cut_anywhere_is_an_error_that_names_the_file() {
    let text = b"one\ntwo\nthree\n".repeat(20);
    let stored = [gzip, zstd, bzip2, xz].map(|pack| pack(&text));
    for (name, stored) in ["a.gz", "a.zst", "a.bz2", "a.xz"].into_iter().zip(stored) {
        for end in 0..stored.len() {
            let error = text_of(name, &stored[..end]).unwrap_err().to_string();
            assert!(error.starts_with(name) && error.contains("truncated"), "{end}: {error}");
        }
    }
}

#[test]
fn a_wrong_checksum_is_damage() {
    let mut stored = gzip(b"a\nb\n");
    let checksum = stored.len() - 8;
    stored[checksum] ^= 1;
    let error = text_of("a.gz", &stored).unwrap_err().to_string();
    assert!(error.starts_with("a.gz: the gzip archive is damaged"), "{error}");
}

#[test]
fn a_declared_codec_is_not_second_guessed() {
    let declared = |codec| ReadOptions::default().compression(codec);
    let stored = gzip(b"a\n");
    assert_eq!(
        pieces(&file("a", &stored, &declared(Compression::None)).binary(), 99).unwrap()[0].text,
        stored
    );
    assert!(pieces(&file("a", &stored, &declared(Compression::Zstd)), 99).is_err());
    let input = Arc::new(BytesInput::new("a", stored));
    let error = TextInput::new(input, &declared(Compression::Snappy)).unwrap_err();
    assert_eq!(error.keys(), ["compression"]);
}

#[test]
fn a_quiet_pipe_passes_on_its_whole_records() {
    let input = Pipe::of([&b"1\n"[..], b"2\n3", b"3", b"3\n4"]);
    let texts: Vec<_> = pieces(&input, 1 << 20).unwrap().into_iter().map(|it| it.text).collect();
    assert_eq!(texts, [&b"1\n"[..], b"2\n", b"333\n", b"4"]);
}

#[test]
fn an_archive_in_a_pipe_survives_pauses() {
    let text = b"\xef\xbb\xbfone\ntwo\n";
    for stored in [gzip, zstd, bzip2, xz].map(|pack| [pack(text), pack(b"3")].concat()) {
        let pieces = pieces(&Pipe::of(stored.chunks(1)), 1 << 20).unwrap();
        assert_eq!(pieces.into_iter().flat_map(|it| it.text).collect::<Vec<_>>(), b"one\ntwo\n3");
    }
}

#[test]
fn the_record_limit_is_the_same_for_any_size_of_piece() {
    let options = ReadOptions::default().max_record_size(8);
    for piece_bytes in [1, 5, 9, 1000] {
        assert!(pieces(&file("a", b"1\n12345678\n1\n", &options), piece_bytes).is_ok());
        let error = pieces(&file("a", b"1\n123456789\n1\n", &options), piece_bytes).unwrap_err();
        assert_eq!(error.place().line, Some(2));
        assert!(error.to_string().contains("max_record_size"), "{error}");
    }
}

#[test]
fn a_long_record_is_scanned_in_linear_time() {
    struct Counting<'a>(&'a mut usize);
    impl Boundary for Counting<'_> {
        fn last_end(&mut self, text: &[u8]) -> Option<Cut> {
            *self.0 += text.len();
            LineEnds.last_end(text)
        }
    }
    let (input, mut scanned) = (file("a", &[b'x'; 100_000], &ReadOptions::default()), 0);
    assert_eq!(Cutter::new(input.open().unwrap(), Counting(&mut scanned), 10).count(), 1);
    assert!(scanned < 300_000, "{scanned}");
}

#[test]
fn a_small_file_gets_a_small_buffer() {
    let (head, fill) = file("a", b"a\nb\n", &ReadOptions::default()).head(1 << 20).unwrap();
    assert_eq!((head.as_slice(), fill), (&b"a\nb\n"[..], Fill::End));
    assert!(head.capacity() < 100);
}

/// The bytes that a survey saw of each of `count` files of 100,000 bytes.
fn surveyed(count: usize, depth: Depth, spread: Spread) -> (Vec<usize>, Coverage) {
    let text = b"123456789\n".repeat(10_000);
    let inputs: Vec<_> = (0..count).map(|_| file("a", &text, &ReadOptions::default())).collect();
    let workers = Workers::unpooled(2);
    let survey =
        Survey { depth, workers, sample_bytes: 150_000, chunk_bytes: 30_000, ..Survey::default() };
    let mut seen = vec![0; count];
    let coverage = examine(
        &inputs,
        &survey,
        spread,
        |_, stream, bytes| Ok(Cutter::new(stream, LineEnds, bytes)),
        |_, piece| Ok((piece.offset, piece.text.len())),
        |_: &mut (), index, (offset, len)| {
            assert_eq!(offset, seen[index] as u64);
            seen[index] += len;
            Ok(())
        },
        |_, _, _| Ok(()),
    );
    (seen, coverage.unwrap().1)
}

#[test]
fn a_sample_is_bounded_and_knows_whether_it_saw_all() {
    assert!(surveyed(1, Depth::Sample, Spread::Start).1.is_complete);
    assert_eq!(surveyed(3, Depth::Sample, Spread::Even).0, [50_000; 3]);
    let (seen, coverage) = surveyed(3, Depth::Sample, Spread::Start);
    assert_eq!((seen, coverage.is_complete), (vec![100_000, 50_000, 0], false));
    assert_eq!(coverage.total_rows(15_000), Some(30_000));
}

#[test]
fn a_full_survey_sees_every_piece_in_order() {
    let (seen, coverage) = surveyed(3, Depth::Full, Spread::Start);
    assert_eq!((seen, coverage.is_complete), (vec![100_000; 3], true));
}

proptest! {
    #![proptest_config(ProptestConfig {
        rng_seed: proptest::test_runner::RngSeed::Fixed(2),
        failure_persistence: None,
        ..ProptestConfig::default()
    })]

    #[test]
    fn pieces_add_up_to_the_text(text in "[ab\r\n]{0,60}", piece_bytes in 1..20usize) {
        let input = file("a", text.as_bytes(), &ReadOptions::default());
        let mut joined = String::new();
        for piece in pieces(&input, piece_bytes).unwrap() {
            let lines = joined.replace("\r\n", "\n").matches(['\r', '\n']).count() as u64;
            prop_assert_eq!((piece.offset, piece.first_line), (joined.len() as u64, lines + 1));
            prop_assert!(!(joined.ends_with('\r') && piece.text.starts_with(b"\n")));
            joined.push_str(std::str::from_utf8(&piece.text).unwrap());
            prop_assert!(piece.is_rest || joined.ends_with(['\r', '\n']));
        }
        prop_assert_eq!(joined, text);
    }
}
