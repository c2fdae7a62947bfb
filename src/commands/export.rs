//! `export`: a snapshot as a single file.

use std::{
    ffi::OsString,
    io::{self, BufWriter, IsTerminal, Write},
    path::{Path, PathBuf},
    sync::Arc,
};

use clap::{Args, ValueEnum};
use lookback_core::{
    About, Client, Code, Counter, IoContext, Monitor, Node, Reading, Recipient, Result, Shortfall,
    Snapshot, SnapshotId, Status, Target, durable::NewFile, text, write_sealed, write_tar,
};
use serde::Serialize;

use crate::archive::ArchiveArgs;
use crate::arguments::{optional_target, parsed, path_bytes};
use crate::context::Context;
use crate::exit::{Exit, Outcome, usage_error};
use crate::output::say;
use crate::problems::{Problems, warn_of_shortfall};
use crate::progress;

const OUTPUT_BUFFER_BYTES: usize = 256 << 10;

#[derive(Clone, Copy, PartialEq, ValueEnum)]
enum Format {
    /// One encrypted file of any size that shows no names; --from reads it
    Sealed,
    /// Plain, not encrypted
    Tar,
    /// A backup@1 document of up to 128 MiB. It lists its paths in clear
    Backup1,
}

/// Write a snapshot, or part of one, to a single file
#[derive(Args)]
#[command(after_help = "Examples:
  lookback export latest photos --output photos.lookback
  lookback mount ~/Photos-then --from photos.lookback
  lookback export latest --format tar | tar -x -C /tmp/out
  lookback export latest --format backup1 --base monday.json --output tuesday.json")]
pub(crate) struct Export {
    /// A snapshot id, or `latest`
    id: String,
    /// What to export [default: everything]
    paths: Vec<OsString>,
    /// A new file, or - [default: standard output]
    #[arg(long, short, value_name = "FILE")]
    output: Option<PathBuf>,
    #[arg(long, value_enum, default_value_t = Format::Sealed)]
    format: Format,
    /// backup1: hold only what differs from this document
    #[arg(long, value_name = "FILE")]
    base: Option<PathBuf>,
    /// backup1: seal it to someone else, as their `lookback key did` shows
    #[arg(long, value_name = "DID=KEY", value_parser = parsed::<Recipient>)]
    recipient: Option<Recipient>,
    /// backup1: push it to this provider
    #[arg(long, value_name = "TARGET")]
    to: Option<PathBuf>,
    #[command(flatten)]
    from: ArchiveArgs,
}

/// Where the bytes of the export are written on this machine.
enum Destination {
    File(PathBuf),
    Stdout,
    /// The document is only pushed to a provider.
    Nowhere,
}

/// What is exported, and by whom.
struct Job<'a> {
    client: &'a Client,
    snapshot: &'a Arc<Snapshot>,
    /// The entries that are exported, each with all that lies below it.
    tops: &'a [Node],
    /// The provider that a backup@1 document is pushed to.
    push_to: Option<&'a Target>,
    monitor: &'a Monitor,
}

#[derive(Serialize)]
struct ExportReply {
    snapshot_id: SnapshotId,
    /// The id of the backup@1 document, in that format only.
    #[serde(skip_serializing_if = "Option::is_none")]
    id: Option<String>,
    total_files: u64,
    total_bytes: u64,
    /// The file that was written, if any.
    output: Option<String>,
    #[serde(flatten)]
    shortfall: Shortfall,
    #[serde(flatten)]
    problems: Problems,
}

impl Export {
    pub(crate) fn run(self, context: &Context) -> Outcome {
        let destination = self.destination();
        self.check_arguments(&destination)?;
        let opened = self.from.open(context, Reading::Bulk)?;
        let snapshot = opened.snapshot(&self.id)?;
        let about = snapshot.about();
        self.check_partial(about)?;
        let tops = snapshot.select(&path_bytes(self.paths.clone()))?;
        let shortfall = snapshot.shortfall(&path_bytes(self.paths.clone()));
        warn_of_shortfall(about.id, &shortfall);
        let push_to = optional_target(&opened.client, self.to.as_deref())?;
        let monitor = &context.monitor;
        let job = Job {
            client: &opened.client,
            snapshot: &snapshot,
            tops: &tops,
            push_to: push_to.as_ref(),
            monitor,
        };
        let document_id = destination.write(|output| {
            progress::show("Exporting", monitor, context.quiet, || {
                self.write(&job, output)
            })
        })?;

        let reply = ExportReply {
            snapshot_id: about.id,
            id: document_id,
            total_files: monitor.get(Counter::DoneFiles),
            total_bytes: monitor.get(Counter::DoneBytes),
            output: destination.path().map(text::escape_path),
            shortfall,
            problems: Problems::report(monitor),
        };
        if !matches!(destination, Destination::Stdout) {
            context.print(&reply, || reply.print(push_to.as_ref()))?;
        }
        if about.status == Status::Partial || !shortfall.is_harmless() {
            return Ok(Exit::Partly);
        }
        Ok(reply.problems.exit())
    }

    fn destination(&self) -> Destination {
        match &self.output {
            Some(path) if path == Path::new("-") => Destination::Stdout,
            Some(path) => Destination::File(path.clone()),
            None if self.to.is_some() => Destination::Nowhere,
            None => Destination::Stdout,
        }
    }

    fn check_arguments(&self, destination: &Destination) -> anyhow::Result<()> {
        let has_document_flags =
            self.base.is_some() || self.recipient.is_some() || self.to.is_some();
        if has_document_flags && self.format != Format::Backup1 {
            return Err(usage_error(
                "--base, --recipient and --to go with --format backup1",
            ));
        }
        if matches!(destination, Destination::Stdout) && io::stdout().is_terminal() {
            return Err(usage_error(
                "name a file with --output, or pipe this into another command",
            ));
        }
        let Some(path) = destination.path() else {
            return Ok(());
        };
        let named_as_tar = path.extension().is_some_and(|extension| extension == "tar");
        if named_as_tar && self.format == Format::Sealed {
            return Err(usage_error(
                "that would be a sealed export under a tar's name; add --format tar for a plain \
                 one",
            ));
        }
        if path.symlink_metadata().is_ok() {
            let shown = text::escape_path(path);
            Code::Conflict.fail(format!("{shown} exists, and is not overwritten"))?;
        }
        Ok(())
    }

    /// Refuses to make a delta of a partial snapshot.
    fn check_partial(&self, about: &About) -> Result<()> {
        if about.status == Status::Partial && self.base.is_some() {
            return Code::Conflict.fail(
                "a delta of a partial snapshot would say that its missing files were deleted",
            );
        }
        Ok(())
    }

    /// Writes and flushes the export. Returns the document's id if the format is backup@1.
    fn write(&self, job: &Job, output: &mut dyn Write) -> Result<Option<String>> {
        match self.format {
            Format::Sealed => {
                let owner = job.client.identity();
                write_sealed(owner, job.snapshot, job.tops, output, job.monitor)?;
                Ok(None)
            }
            Format::Tar => {
                write_tar(job.snapshot, job.tops, 0, output, job.monitor)?;
                Ok(None)
            }
            Format::Backup1 => self.write_document(job, output).map(Some),
        }
    }

    /// Writes a backup@1 document, pushes it if that was asked for, and returns its id.
    fn write_document(&self, job: &Job, output: &mut dyn Write) -> Result<String> {
        tracing::warn!(
            "backup@1 shows every path, size and content hash in clear, to anyone who has the \
             document"
        );
        let document = job.client.make_document(
            job.snapshot,
            job.tops,
            self.base.as_deref(),
            self.recipient.clone(),
            job.monitor,
        )?;
        output
            .write_all(&document.to_bytes())
            .at("write", "the export")?;
        output.flush().at("write", "the export")?;
        if let Some(target) = job.push_to {
            job.client.push_document(target, &document)?;
        }
        Ok(document.id().to_owned())
    }
}

impl Destination {
    fn path(&self) -> Option<&Path> {
        match self {
            Self::File(path) => Some(path),
            Self::Stdout | Self::Nowhere => None,
        }
    }

    /// Gives `work` a buffered output, which it must flush. A file gets its name only once `work`
    /// has succeeded.
    fn write<T>(&self, work: impl FnOnce(&mut dyn Write) -> Result<T>) -> Result<T> {
        match self {
            Self::File(path) => {
                let mut file = NewFile::create(path)?;
                let result = work(&mut buffered(file.file()))?;
                file.finish_new()?;
                Ok(result)
            }
            Self::Stdout => work(&mut buffered(io::stdout().lock())),
            Self::Nowhere => work(&mut buffered(io::sink())),
        }
    }
}

fn buffered<W: Write>(output: W) -> BufWriter<W> {
    BufWriter::with_capacity(OUTPUT_BUFFER_BYTES, output)
}

impl ExportReply {
    fn print(&self, pushed_to: Option<&Target>) -> io::Result<()> {
        let mut places = Vec::new();
        if let Some(file) = &self.output {
            places.push(file.clone());
        }
        if let Some(target) = pushed_to {
            places.push(target.to_string());
        }
        let id = match &self.id {
            Some(id) => format!(" as {id}"),
            None => String::new(),
        };
        say!(
            "Exported {} ({}) to {}{id}.",
            text::count(self.total_files, "file"),
            text::size(self.total_bytes),
            places.join(" and ")
        )
    }
}
