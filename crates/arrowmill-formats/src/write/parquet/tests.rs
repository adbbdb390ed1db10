//! Our encoders against the crate's: the same values read back, with the same statistics.

use std::sync::Arc;

use arrow::array::*;
use arrow::buffer::{NullBuffer, OffsetBuffer};
use arrow::compute::{cast, concat_batches};
use arrow::datatypes::{DataType, Field, Fields, TimeUnit};
use bytes::Bytes;
use parquet::arrow::ArrowWriter;
use parquet::arrow::arrow_reader::ParquetRecordBatchReaderBuilder;
use parquet::basic::Encoding;
use parquet::file::metadata::{ColumnChunkMetaData, ParquetMetaData};
use parquet::file::properties::WriterProperties;
use proptest::prelude::Rng as _;
use proptest::test_runner::{RngAlgorithm, TestRng};

use crate::write::tests::written;
use crate::{Compression, WriteOptions};

/// Seeded columns of every shape that the encoders tell apart.
struct Maker(TestRng);

impl Maker {
    fn new(seed: u8) -> Self {
        Self(TestRng::from_seed(RngAlgorithm::ChaCha, &[seed; 32]))
    }

    fn below(&mut self, limit: usize) -> usize {
        (self.0.next_u64() % limit as u64) as usize
    }

    fn numbers(&mut self, rows: usize) -> Vec<i64> {
        let (shape, shift, base) = (self.below(6), self.below(64), self.0.next_u64() as i64);
        let (run, mut sum) = (1 + self.below(70), base);
        let number = |row: usize| {
            let random = self.0.next_u64() as i64;
            sum = sum.wrapping_add(random >> shift);
            match shape {
                0 => random >> shift,
                1 => sum,
                2 => base.wrapping_mul(random % 5),
                3 => base.wrapping_mul((row / run) as i64),
                4 => [i64::MIN, i64::MAX, 0, -1][row % 4],
                _ if row < rows / 2 => random % 3,
                _ => random,
            }
        };
        (0..rows).map(number).collect()
    }

    fn nulls(&mut self, rows: usize) -> Option<NullBuffer> {
        let percent = [0, 0, 1, 50, 99, 100][self.below(6)];
        (percent > 0).then(|| (0..rows).map(|_| self.below(100) >= percent).collect())
    }

    fn leaf(&mut self, rows: usize) -> ArrayRef {
        let (numbers, nulls) = (self.numbers(rows).into_iter(), self.nulls(rows));
        macro_rules! of {
            ($array:ty, $value:expr) => {
                <$array>::new(numbers.map($value).collect(), nulls)
            };
        }
        let decimal =
            |array: Decimal128Array, digits| array.with_precision_and_scale(digits, 2).unwrap();
        match self.below(17) {
            0 => Arc::new(of!(BooleanArray, |n| n % 2 == 0)),
            1 => Arc::new(of!(Int8Array, |n| n as i8)),
            2 => Arc::new(of!(UInt16Array, |n| n as u16)),
            3 => Arc::new(of!(Int32Array, |n| n as i32)),
            4 => Arc::new(of!(UInt32Array, |n| n as u32)),
            5 => Arc::new(of!(Int64Array, |n| n)),
            6 => Arc::new(of!(UInt64Array, |n| n as u64)),
            7 => Arc::new(of!(Date32Array, |n| n as i32)),
            8 => Arc::new(of!(TimestampMicrosecondArray, |n| n).with_timezone("UTC")),
            9 => Arc::new(of!(Float32Array, |n| n as f32 * -0.5)),
            10 => Arc::new(of!(Float64Array, |n| n as f64 / 100.0)),
            11 => Arc::new(decimal(of!(Decimal128Array, |n| i128::from(n % 999_999)), 6)),
            12 => Arc::new(decimal(of!(Decimal128Array, |n| i128::from(n / 10)), 18)),
            13 => Arc::new(decimal(of!(Decimal128Array, |n| i128::from(n) << 20), 28)),
            kind => {
                let (prefix, longest) = ("é".repeat(self.below(3).pow(5)), 1 + self.below(45));
                let text = |n: i64| {
                    let digits = format!("{n:x}\0{n:o}{n:b}");
                    prefix
                        .chars()
                        .chain(digits.chars().take(n as usize % longest))
                        .collect::<String>()
                };
                let (offsets, bytes, _) =
                    StringArray::from_iter_values(numbers.map(text)).into_parts();
                match kind {
                    14 => Arc::new(BinaryArray::new(offsets, bytes, nulls)),
                    _ => Arc::new(StringArray::new(offsets, bytes, nulls)),
                }
            }
        }
    }

    fn field(&mut self, name: &str, array: &ArrayRef) -> Field {
        Field::new(name, array.data_type().clone(), array.null_count() > 0 || self.below(2) == 0)
    }

    /// Its NULL lists and structs keep values under them, as Arrow allows.
    fn column(&mut self, rows: usize, depth: usize) -> ArrayRef {
        match self.below(if depth == 0 { 1 } else { 3 }) {
            0 => self.leaf(rows),
            1 => {
                let columns = vec![self.column(rows, depth - 1), self.column(rows, depth - 1)];
                let fields =
                    Fields::from(vec![self.field("a", &columns[0]), self.field("b", &columns[1])]);
                Arc::new(StructArray::new(fields, columns, self.nulls(rows)))
            }
            _ => {
                let offsets = OffsetBuffer::from_lengths((0..rows).map(|_| self.below(4)));
                let items = self.column(offsets[rows] as usize, depth - 1);
                let field = Arc::new(self.field("element", &items));
                Arc::new(ListArray::new(field, offsets, items, self.nulls(rows)))
            }
        }
    }
}

fn read(file: Bytes) -> (RecordBatch, Arc<ParquetMetaData>) {
    let reader = ParquetRecordBatchReaderBuilder::try_new(file).unwrap();
    let (schema, metadata) = (reader.schema().clone(), reader.metadata().clone());
    let batches: Vec<_> = reader.build().unwrap().map(Result::unwrap).collect();
    (concat_batches(&schema, &batches).unwrap(), metadata)
}

fn by_the_crate(batch: &RecordBatch, group_rows: usize) -> Bytes {
    let properties = WriterProperties::builder().set_max_row_group_row_count(Some(group_rows));
    let mut writer =
        ArrowWriter::try_new(Vec::new(), batch.schema(), Some(properties.build())).unwrap();
    writer.write(batch).unwrap();
    writer.into_inner().unwrap().into()
}

fn chunks(metadata: &ParquetMetaData) -> impl Iterator<Item = &ColumnChunkMetaData> {
    metadata.row_groups().iter().flat_map(|group| group.columns())
}

fn one_column(array: impl Array + 'static, memory: usize) -> (RecordBatch, Arc<ParquetMetaData>) {
    let batch = RecordBatch::try_from_iter([("x", Arc::new(array) as ArrayRef)]).unwrap();
    let file = written(std::slice::from_ref(&batch), "a.parquet", &WriteOptions::default(), memory);
    let (back, metadata) = read(file.unwrap());
    assert_eq!(back, batch);
    (back, metadata)
}

#[test]
fn values_and_statistics_are_those_of_the_crates_writer() {
    let mut encodings = Vec::new();
    for seed in 0..150 {
        let mut maker = Maker::new(seed);
        let rows = [1, 33, 129, 700, 3000][maker.below(5)];
        let columns = (0..4).map(|depth| {
            let column = maker.column(rows + 3, depth).slice(3, rows);
            (format!("c{depth}"), column.clone(), maker.field("", &column).is_nullable())
        });
        let batch = RecordBatch::try_from_iter_with_nullable(columns).unwrap();
        let step = 1 + maker.below(rows);
        let pieces = (0..rows).step_by(step).map(|at| batch.slice(at, step.min(rows - at)));
        let codec = [Compression::Snappy, Compression::None, Compression::Zstd, Compression::Gzip];
        let group_rows = [rows, rows / 3 + 1][maker.below(2)];
        let options =
            WriteOptions::default().compression(codec[maker.below(4)]).row_group_rows(group_rows);
        let memory = [1 << 20, 64 << 20][maker.below(2)];
        let (back, ours) =
            read(written(&pieces.collect::<Vec<_>>(), "a.parquet", &options, memory).unwrap());
        assert_eq!(back, batch, "seed {seed}");

        let (_, theirs) = read(by_the_crate(&batch, group_rows));
        encodings.extend(chunks(&ours).flat_map(ColumnChunkMetaData::encodings));
        if ours.num_row_groups() != theirs.num_row_groups() || memory == 1 << 20 && rows > 700 {
            assert_eq!(memory, 1 << 20, "seed {seed}: only memory ends a row group early");
            continue;
        }
        for (ours, theirs) in chunks(&ours).zip(chunks(&theirs)) {
            let summary = |chunk: &ColumnChunkMetaData| {
                let it = chunk.statistics().unwrap();
                let bounds =
                    [it.min_bytes_opt(), it.max_bytes_opt()].map(|b| b.map(<[u8]>::to_vec));
                (chunk.num_values(), it.null_count_opt(), bounds)
            };
            assert_eq!(summary(ours), summary(theirs), "seed {seed}, {}", ours.column_path());
        }
    }
    for encoding in [Encoding::PLAIN, Encoding::RLE_DICTIONARY, Encoding::DELTA_BINARY_PACKED] {
        assert!(encodings.contains(&encoding), "{encoding} was never chosen");
    }
}

#[test]
fn the_encoding_follows_the_data() {
    let uses = |array: ArrayRef, encoding| {
        let (_, metadata) = one_column(array, 64 << 20);
        chunks(&metadata).all(|chunk| chunk.encodings().any(|used| used == encoding))
    };
    let rows = || 0..20_000_i64;
    let texts = |period| {
        Arc::new(StringArray::from_iter_values(rows().map(|n| format!("k{}", n * 7919 % period))))
    };
    assert!(uses(Arc::new(Int64Array::from_iter_values(rows())), Encoding::DELTA_BINARY_PACKED));
    assert!(uses(texts(100), Encoding::RLE_DICTIONARY));
    assert!(!uses(texts(1 << 40), Encoding::RLE_DICTIONARY));
    let sorted = StringArray::from_iter_values(rows().map(|n| format!("k{}", n / 30)));
    assert!(uses(Arc::new(sorted), Encoding::RLE_DICTIONARY));
    let late = Int64Array::from_iter((0..1_000_000).map(|n| (n > 900_000).then_some(n)));
    assert!(uses(Arc::new(late), Encoding::DELTA_BINARY_PACKED));
}

#[test]
fn a_dictionary_that_outgrows_its_limit_gives_way_to_plain_pages() {
    let text = |row: usize| format!("{:01000}", if row < 6000 { row % 3 } else { row });
    let (_, metadata) = one_column(StringArray::from_iter_values((0..20_000).map(text)), 64 << 20);
    let chunk = metadata.row_group(0).column(0);
    // Plain pages are compressed with the rest, so the dictionary is well under the whole.
    let dictionary = chunk.data_page_offset() - chunk.dictionary_page_offset().unwrap();
    assert!(dictionary < chunk.compressed_size() * 2 / 3, "{chunk:?}");
}

#[test]
fn a_nan_leaves_no_bounds_and_a_zero_has_the_safe_sign() {
    let bounds = |values: Vec<f64>| {
        let (_, metadata) = one_column(Float64Array::from(values), 1 << 20);
        let statistics = metadata.row_group(0).column(0).statistics().unwrap();
        [statistics.min_bytes_opt(), statistics.max_bytes_opt()].map(|b| b.map(<[u8]>::to_vec))
    };
    let bytes = |value: f64| Some(value.to_le_bytes().to_vec());
    assert_eq!(bounds(vec![1.0, f64::NAN]), [None, None]);
    assert_eq!(bounds(vec![0.0]), [bytes(-0.0), bytes(0.0)]);
    assert_eq!(bounds(vec![-0.0, f64::NEG_INFINITY]), [bytes(f64::NEG_INFINITY), bytes(0.0)]);
}

#[test]
fn a_small_ceiling_makes_small_row_groups() {
    let mut maker = Maker::new(1);
    let numbers = (0..400_000).map(|_| maker.0.next_u64() as i64);
    let (_, metadata) = one_column(Int64Array::from_iter_values(numbers), 1 << 20);
    assert!(chunks(&metadata).all(|chunk| chunk.compressed_size() < 1 << 20));
}

#[test]
fn layouts_and_coarse_units_are_stored_as_types_that_every_reader_has() {
    let texts: ArrayRef =
        Arc::new(StringArray::from(vec![Some("a"), None, Some("a longer value")]));
    let seconds: ArrayRef =
        Arc::new(TimestampSecondArray::from(vec![Some(-1), None, Some(1 << 40)]));
    let days: ArrayRef = Arc::new(Date32Array::from(vec![Some(-1), None, Some(1 << 30)]));
    let dictionary = DataType::Dictionary(Box::new(DataType::Int8), Box::new(DataType::Utf8));
    let millis = cast(&seconds, &DataType::Timestamp(TimeUnit::Millisecond, None)).unwrap();
    for (given, stored) in [
        (cast(&texts, &DataType::Utf8View).unwrap(), &texts),
        (cast(&texts, &dictionary).unwrap(), &texts),
        (cast(&days, &DataType::Date64).unwrap(), &days),
        (seconds.clone(), &millis),
    ] {
        let batch = RecordBatch::try_from_iter([("x", given)]).unwrap();
        for codec in [Compression::Snappy, Compression::Lz4, Compression::Brotli] {
            let options = WriteOptions::default().compression(codec);
            let file = written(std::slice::from_ref(&batch), "a.parquet", &options, 1 << 20);
            assert_eq!(read(file.unwrap()).0.column(0), stored);
        }
    }
}
