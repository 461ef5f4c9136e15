//! Tells one build of the program from another.

use std::fs::{self, File};
use std::hash::{BuildHasher, RandomState};
use std::io;
use std::path::PathBuf;

use once_cell::sync::Lazy;

use crate::digest::Digest;

/// A hash of the file that this code was loaded from. If that can't be read, no other process has the same id.
pub(super) fn id() -> Digest {
    static ID: Lazy<Digest> = Lazy::new(|| {
        let random = || Digest::of_parts(&[&RandomState::new().hash_one(std::process::id()).to_le_bytes()]);
        hash_code().unwrap_or_else(|_| random())
    });
    *ID
}

fn hash_code() -> io::Result<Digest> {
    let mut hasher = blake3::Hasher::new();
    for file in code_files()? {
        hasher.update_reader(File::open(file)?)?;
    }
    Ok(hasher.finalize().into())
}

/// The program, and on Linux the shared library that holds this code, if one does.
fn code_files() -> io::Result<Vec<PathBuf>> {
    if !cfg!(target_os = "linux") {
        return Ok(vec![std::env::current_exe()?]);
    }
    // This link leads to the running file even after a rebuild has replaced it.
    let program = PathBuf::from("/proc/self/exe");
    let here = (id as fn() -> Digest) as usize;
    let maps = fs::read_to_string("/proc/self/maps")?;
    let mapped = maps.lines().find_map(|line| {
        let (start, end) = line.split_once(' ')?.0.split_once('-')?;
        let range = usize::from_str_radix(start, 16).ok()?..usize::from_str_radix(end, 16).ok()?;
        range.contains(&here).then_some(PathBuf::from(&line[line.find('/')?..]))
    });
    let program_path = fs::read_link(&program)?;
    Ok([program].into_iter().chain(mapped.filter(|path| *path != program_path)).collect())
}
