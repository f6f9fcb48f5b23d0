//! A file that appears only once it is whole, so that a failed run destroys nothing.

use std::fs::File;
use std::io::{self, BufWriter, Write};
use std::path::{Path, PathBuf};

use tempfile::TempPath;

use super::Failure;

pub(super) struct Output {
    file: BufWriter<File>,
    /// And where it goes in the end. A device or a pipe is written directly.
    draft: Option<(TempPath, PathBuf)>,
}

impl Output {
    /// To be called before the work, so that a bad path does not waste it.
    pub(super) fn create(path: &Path) -> Result<Self, Failure> {
        let create = || {
            if path.symlink_metadata().is_ok_and(|existing| !existing.is_file()) {
                return Ok(Self { file: BufWriter::new(File::create(path)?), draft: None });
            }
            let beside =
                path.parent().filter(|parent| !parent.as_os_str().is_empty()).unwrap_or(Path::new("."));
            let draft =
                tempfile::Builder::new().prefix(".pgrid-").make_in(beside, |path| File::create_new(path))?;
            let (file, draft) = draft.into_parts();
            path.metadata().ok().map(|existing| file.set_permissions(existing.permissions())).transpose()?;
            io::Result::Ok(Self { file: BufWriter::new(file), draft: Some((draft, path.to_owned())) })
        };
        create().map_err(|error| Failure::usage(format!("cannot write {}: {}", path.display(), error.kind())))
    }

    pub(super) fn finish(mut self) -> io::Result<()> {
        self.file.flush()?;
        let Some((draft, path)) = self.draft else { return Ok(()) };
        self.file.get_ref().sync_all()?;
        Ok(draft.persist(path)?)
    }
}

impl Write for Output {
    fn write(&mut self, bytes: &[u8]) -> io::Result<usize> {
        self.file.write(bytes)
    }

    fn flush(&mut self) -> io::Result<()> {
        self.file.flush()
    }
}
