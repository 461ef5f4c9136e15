//! Checks every checksum.

use std::io;

use super::Folder;
use super::inspect::{Progress, Tally, damage, damaged_values, position};
use super::names::{HEAD, SegmentName};
use super::segment::{Cursor, Kind, Segment, is_damage};
use crate::error::Error;

impl Folder {
    /// Returns what is damaged, missing or unreadable.
    pub fn verify(&self, progress: &dyn Fn(f64)) -> Result<Vec<Error>, Error> {
        let view = self.view_now().map_err(|cause| self.failed("read", cause))?;
        let mut faults: Vec<_> = view.hidden.iter().map(|hidden| hidden.error.duplicate()).collect();
        let mut segments: Vec<_> = view.layers.iter().map(|layer| (layer.name, layer.segment.clone())).collect();
        let fault = |name: &SegmentName, cause| Error::at("read", &self.disk.segment_path(name), cause);

        // The view ends at the first file that it can't read. Those under it may be damaged too.
        let listed = &view.listing.segments;
        let is_under = |name: &&SegmentName| {
            view.hidden.as_ref().is_some_and(|hidden| name.last < hidden.flush)
                && !listed.iter().any(|other| other.supersedes(name))
        };
        for name in listed.iter().filter(is_under) {
            let open = || {
                let file = self.disk.open(&self.disk.segment_path(name))?;
                let len = file.metadata()?.len();
                Segment::open(file, len, name.last, self.pages.clone())
            };
            match open() {
                Ok(segment) => segments.push((*name, segment.into())),
                Err(gone) if gone.kind() == io::ErrorKind::NotFound => {}
                Err(cause) => faults.push(fault(name, cause)),
            }
        }

        let total = segments.iter().map(|(_, segment)| segment.size() as f64).sum::<f64>();
        let (progress, mut done) = (Progress::new(progress), 0.0);
        for (name, segment) in &segments {
            let share = segment.size() as f64 / total;
            let found = check(segment, |part| progress.reach(done + part * share));
            faults.extend(found.unwrap_or_else(|cause| vec![cause]).into_iter().map(|cause| fault(name, cause)));
            done += share;
        }
        if self.is_head_damaged() {
            faults.push(Error::at("read", &self.disk.path.join(HEAD), damage("it is damaged")));
        }
        Ok(faults)
    }

    /// A head file that is missing or empty is only behind. It is read twice, since a writer may be changing it.
    pub(super) fn is_head_damaged(&self) -> bool {
        self.disk.path.join(HEAD).metadata().is_ok_and(|head| head.len() > 0)
            && self.disk.read_head().or_else(|| self.disk.read_head()).is_none()
    }
}

/// Returns the damage in the parts of `segment` that opening it does not check.
pub(super) fn check(segment: &Segment, progress: impl Fn(f64)) -> io::Result<Vec<io::Error>> {
    let mut found = Vec::new();
    let functions = match segment.catalog() {
        Ok(catalog) => catalog.functions,
        Err(cause) if is_damage(&cause) => {
            found.push(cause);
            Vec::new()
        }
        Err(cause) => return Err(cause),
    };
    let (mut damaged, mut has_nameless_damage) = (Tally::new(&functions), false);
    let mut cursor = Cursor::new(segment)?;
    while let Some(&entry) = cursor.peek() {
        if entry.kind == Kind::Value && !cursor.stream(&entry, |_| Ok(()))? {
            match functions.get(entry.function as usize) {
                Some(_) => damaged.add(&entry),
                None => has_nameless_damage = true,
            }
        }
        progress(position(&entry));
        cursor.advance()?;
    }
    found.extend(cursor.is_damaged().then(|| damage("its index is damaged")));
    found.extend(damaged.functions().iter().map(damaged_values));
    found.extend(has_nameless_damage.then(|| damage("values of an unknown function are damaged")));
    Ok(found)
}
