//! A file that appears only once it is whole, so that a failed run destroys nothing.

use std::fs::{File, OpenOptions};
use std::io::{self, BufWriter, Write};
use std::path::{Path, PathBuf};

use tempfile::TempPath;

pub(crate) struct WholeFile {
    file: BufWriter<File>,
    /// And where it goes in the end. A device or a pipe is written directly.
    draft: Option<(TempPath, PathBuf)>,
}

impl WholeFile {
    /// To be called before the work, so that a bad path does not waste it.
    pub(crate) fn create(path: &Path) -> io::Result<Self> {
        Self::open(path, false)
    }

    /// The same, for what only its owner may read.
    pub(crate) fn create_private(path: &Path) -> io::Result<Self> {
        Self::open(path, true)
    }

    fn open(path: &Path, is_private: bool) -> io::Result<Self> {
        let create = || {
            let direct = |file| Ok(Self { file: BufWriter::new(file), draft: None });
            if let Some(stdout) = standard_output_at(path) {
                return direct(stdout);
            }
            // A link is followed, unless it is one like /dev/stderr, whose target is already open.
            let is_stream = path.starts_with("/dev") || path.starts_with("/proc");
            let path = &path.canonicalize().ok().filter(|_| !is_stream).unwrap_or(path.to_owned());
            if path.symlink_metadata().is_ok_and(|existing| !existing.is_file()) {
                return direct(open_options(is_private).create(true).append(true).open(path)?);
            }
            let make = |draft: &Path| open_options(is_private).create_new(true).write(true).open(draft);
            let (file, draft) =
                tempfile::Builder::new().prefix(".pgrid-").make_in(folder_of(path), make)?.into_parts();
            if let Some(existing) = path.metadata().ok().filter(|_| !is_private) {
                file.set_permissions(existing.permissions())?;
            }
            io::Result::Ok(Self { file: BufWriter::new(file), draft: Some((draft, path.to_owned())) })
        };
        create().map_err(|error| {
            let reason = match error.kind() {
                io::ErrorKind::NotFound => "its directory does not exist".to_owned(),
                kind => kind.to_string(),
            };
            io::Error::other(format!("cannot write {}: {reason}", path.display()))
        })
    }

    pub(crate) fn write(path: &Path, content: impl AsRef<[u8]>) -> io::Result<()> {
        Self::create(path)?.finish_with(content)
    }

    pub(crate) fn finish_with(mut self, content: impl AsRef<[u8]>) -> io::Result<()> {
        self.write_all(content.as_ref()).and_then(|()| self.finish())
    }

    pub(crate) fn finish(mut self) -> io::Result<()> {
        self.file.flush()?;
        let Some((draft, path)) = self.draft else { return Ok(()) };
        self.file.get_ref().sync_all()?;
        Ok(draft.persist(path)?)
    }
}

impl Write for WholeFile {
    fn write(&mut self, bytes: &[u8]) -> io::Result<usize> {
        self.file.write(bytes)
    }

    fn flush(&mut self) -> io::Result<()> {
        self.file.flush()
    }
}

/// Standard output, if `path` leads to the same file. Opened anew, that would be written at another place.
#[cfg(unix)]
pub(crate) fn standard_output_at(path: &Path) -> Option<File> {
    use std::os::fd::AsFd;
    use std::os::unix::fs::MetadataExt;

    let stdout = File::from(io::stdout().as_fd().try_clone_to_owned().ok()?);
    let [ours, named] = [stdout.metadata().ok()?, path.metadata().ok()?].map(|file| (file.dev(), file.ino()));
    (ours == named).then_some(stdout)
}

#[cfg(not(unix))]
pub(crate) fn standard_output_at(_: &Path) -> Option<File> {
    None
}

/// A file that these create is its owner's alone if it `is_private`.
pub(crate) fn open_options(is_private: bool) -> OpenOptions {
    let mut options = File::options();
    #[cfg(unix)]
    std::os::unix::fs::OpenOptionsExt::mode(&mut options, if is_private { 0o600 } else { 0o666 });
    options
}

fn folder_of(path: &Path) -> &Path {
    path.parent().filter(|parent| !parent.as_os_str().is_empty()).unwrap_or(Path::new("."))
}

#[cfg(unix)]
#[test]
fn a_file_behind_a_link_is_untouched_until_the_new_one_is_whole() {
    let directory = tempfile::tempdir().unwrap();
    let [target, link] = ["target", "link"].map(|name| directory.path().join(name));
    std::fs::write(&target, "old").and_then(|()| std::os::unix::fs::symlink(&target, &link)).unwrap();
    let file = WholeFile::create(&link).unwrap();
    assert_eq!(std::fs::read(&target).unwrap(), b"old");
    file.finish_with("new").unwrap();
    assert!(std::fs::read(&target).unwrap() == b"new" && link.is_symlink());
}
