//! Turns the Rust examples of the manual into doctests, which rustdoc links as one binary.
//!
//! Each `rust` block becomes the body of an async function in which `?` takes any error. Wrapping
//! them here keeps the pages free of hidden lines. tests/cli/test_manual.py sees to all other
//! blocks, and to it that a whole program is one of `examples/`.

use std::path::{Path, PathBuf};
use std::{env, fs, io};

const OPENING: &str = "let _folder = arrowmill_tests::enter_scratch_folder().unwrap();
tokio::runtime::Runtime::new().unwrap().block_on(async {";
const ENDING: &str = "Ok::<(), arrowmill::BoxError>(()) }).unwrap();";

fn main() -> io::Result<()> {
    println!("cargo::rerun-if-changed=../README.md");
    println!("cargo::rerun-if-changed=../docs");
    let mut pages = vec![PathBuf::from("../README.md")];
    for entry in fs::read_dir("../docs")? {
        pages.push(entry?.path());
    }
    pages.retain(|page| page.extension().is_some_and(|it| it == "md"));
    pages.sort();

    let mut modules = String::new();
    for page in pages {
        let tests = doctests(&fs::read_to_string(&page)?);
        let name = page.file_stem().unwrap_or_default().to_string_lossy().to_lowercase();
        modules += &format!("#[doc = {tests:?}]\nmod {}_md {{}}\n", name.replace('-', "_"));
    }
    let out = env::var_os("OUT_DIR").ok_or(io::ErrorKind::NotFound)?;
    fs::write(Path::new(&out).join("pages.rs"), modules)
}

fn doctests(page: &str) -> String {
    let (mut lines, mut tests) = (page.lines(), String::new());
    while let Some(fence) = lines.find_map(rust_fence) {
        let code: Vec<_> = lines.by_ref().take_while(|line| line.trim() != fence).collect();
        let code = code.join("\n");
        if !code.contains("fn main") {
            tests += &format!("```\n{OPENING}\n{code}\n{ENDING}\n```\n\n");
        }
    }
    tests
}

/// The fence, if this line opens a block of Rust.
fn rust_fence(line: &str) -> Option<&str> {
    let fence = line.trim().strip_suffix("rust")?.trim_end();
    (fence.starts_with("```") || fence.starts_with("~~~")).then_some(fence)
}
