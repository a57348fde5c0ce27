//! `cargo xtask test --kernel`: the dataplane's tests on one of Debian's kernels, under QEMU.
//!
//! The guest has no disk and no network. Its initramfs holds the tests, the agent, the tools that
//! they run and the libraries of all these. QEMU, BusyBox and the kernel are unpacked and not
//! installed, since installing them can displace other packages.

use std::fs;
use std::io::{BufRead, BufReader};
use std::path::{Path, PathBuf};
use std::process::{Command, Stdio};

use anyhow::{Context, Result, bail, ensure};

use crate::shell::{cargo, output, run, target_dir};

const TOOLS: [&str; 6] = ["ip", "tc", "ethtool", "bpftool", "setpriv", "setarch"];
/// Each after those that it needs.
const MODULES: [&str; 6] = ["veth", "llc", "stp", "bridge", "sch_ingress", "cls_bpf"];
const PASSED: &str = "guest: the tests passed";
const MOST_SECONDS: &str = "3600";

/// What differs between architectures.
pub struct Machine {
    package: &'static str,
    debian: &'static str,
    qemu: &'static str,
    board: &'static str,
    console: &'static str,
}

impl Machine {
    pub fn like_this_one() -> Result<Self> {
        let (package, debian, qemu, board, console) = match std::env::consts::ARCH {
            "x86_64" => (
                "qemu-system-x86",
                "amd64",
                "qemu-system-x86_64",
                "pc",
                "ttyS0",
            ),
            "aarch64" => (
                "qemu-system-arm",
                "arm64",
                "qemu-system-aarch64",
                "virt",
                "ttyAMA0",
            ),
            other => bail!("Debian has no cloud kernel for {other}"),
        };
        Ok(Self {
            package,
            debian,
            qemu,
            board,
            console,
        })
    }

    /// `filters` are passed to the test harness.
    pub fn test(&self, version: &str, filters: &[String]) -> Result<()> {
        let work = target_dir().join("kernels");
        let kernel = self.newest(version)?;
        let kernel = unpack(work.join(&kernel), || Ok(vec![kernel]))?;
        let tools = unpack(work.join("tools"), || self.tools())?;
        let initramfs = initramfs(&kernel, &tools, &work, filters)?;
        let libraries = ["usr/lib", "lib"]
            .map(|folder| tools.join(format!("{folder}/{}-linux-gnu", std::env::consts::ARCH)));
        let firmware =
            ["qemu", "seabios"].map(|name| ["-L".into(), tools.join("usr/share").join(name)]);
        let mut guest = Command::new("timeout")
            .env("LD_LIBRARY_PATH", std::env::join_paths(libraries)?)
            .args(["--foreground", MOST_SECONDS])
            .arg(tools.join("usr/bin").join(self.qemu))
            .args(firmware.concat())
            .args(["-machine", self.board])
            .args("-accel tcg -cpu max -smp 4 -m 3G -nodefaults -display none".split(' '))
            .args(["-serial", "stdio", "-no-reboot"])
            .args([
                "-append",
                &format!("console={} quiet panic=-1", self.console),
            ])
            .args([
                "-kernel".into(),
                find(&kernel, "vmlinuz-*")?.context("the package has no kernel")?,
            ])
            .args(["-initrd".into(), initramfs])
            .stdin(Stdio::null())
            .stdout(Stdio::piped())
            .spawn()
            .context("cannot start QEMU")?;
        let mut passed = false;
        for line in BufReader::new(guest.stdout.take().context("no console")?).split(b'\n') {
            let line = String::from_utf8_lossy(&line?).trim_end().to_owned();
            println!("{line}");
            passed |= line == PASSED;
        }
        guest.wait()?;
        ensure!(passed, "the tests failed on Linux {version}");
        Ok(())
    }

    /// The package of Debian's newest kernel of `version`.
    fn newest(&self, version: &str) -> Result<String> {
        let pattern = format!(
            r"^linux-image-{}\.[0-9].*-cloud-{}$",
            version.replace('.', r"\."),
            self.debian
        );
        let found = output(Command::new("apt-cache").args(["search", "--names-only", &pattern]))?;
        let numbers = |name: &&str| {
            Vec::from_iter(
                name.split(|c: char| !c.is_ascii_digit())
                    .flat_map(str::parse::<u32>),
            )
        };
        let package = found
            .lines()
            .filter_map(|line| line.split(' ').next())
            .max_by_key(numbers);
        let package = package
            .with_context(|| format!("apt knows no Linux {version}; try `apt-get update`"))?;

        Ok(package.to_owned())
    }

    /// The packages of QEMU and BusyBox, and those that they need and this machine lacks.
    fn tools(&self) -> Result<Vec<String>> {
        let mut plan = Command::new("apt-get");
        plan.args([
            "--simulate",
            "install",
            "--reinstall",
            "--no-install-recommends",
        ]);
        let plan = output(plan.args([
            self.package,
            "qemu-system-data",
            "seabios",
            "busybox-static",
        ]))?;
        Ok(plan
            .lines()
            .filter_map(|line| line.strip_prefix("Inst ")?.split(' ').next())
            .map(String::from)
            .collect())
    }
}

/// Fills `folder` with the files of Debian's `packages`, unless it exists.
fn unpack(folder: PathBuf, packages: impl FnOnce() -> Result<Vec<String>>) -> Result<PathBuf> {
    if !folder.exists() {
        let (packages, draft) = (packages()?, fresh(folder.with_file_name("draft"))?);
        eprintln!(
            "Unpacking into {}: {}",
            folder.display(),
            packages.join(" ")
        );
        let script = r#"apt-get -qq download "$@"; for deb in *.deb; do dpkg-deb -x "$deb" .; rm "$deb"; done"#;
        run(Command::new("sh")
            .args(["-ec", script, "unpack"])
            .args(packages)
            .current_dir(&draft))?;
        fs::rename(draft, &folder)?;
    }
    Ok(folder)
}

fn initramfs(kernel: &Path, tools: &Path, work: &Path, filters: &[String]) -> Result<PathBuf> {
    let root = fresh(work.join("root"))?;
    for folder in ["bin", "dev", "modules", "proc", "sys", "tmp"] {
        fs::create_dir(root.join(folder))?;
    }
    add_program(&build_tests()?, "dataplane", &root)?;
    add_program(&target_dir().join("debug/isis-agent"), "isis-agent", &root)?;
    let busybox = ["bin/busybox", "usr/bin/busybox"].map(|path| tools.join(path));
    add_program(
        &busybox[usize::from(!busybox[0].exists())],
        "busybox",
        &root,
    )?;
    for tool in TOOLS {
        let places =
            ["/usr/sbin", "/usr/bin", "/sbin", "/bin"].map(|folder| Path::new(folder).join(tool));
        let path = places.iter().find(|path| path.is_file());
        add_program(
            path.with_context(|| format!("cannot find {tool}"))?,
            tool,
            &root,
        )?;
    }
    for (order, module) in MODULES.iter().enumerate() {
        // One that is not there is built in.
        if let Some(path) = find(kernel, &format!("{module}.ko*"))? {
            let plain = fs::File::create(root.join(format!("modules/{order}.ko")))?;
            run(Command::new("xz")
                .args(["--decompress", "--stdout", "--force"])
                .arg(path)
                .stdout(plain))?;
        }
    }
    let init = format!(
        "#!/bin/busybox sh
        /bin/busybox --install -s /bin
        export PATH=/bin ISIS_AGENT=/bin/isis-agent
        mount -t proc proc /proc; mount -t sysfs sys /sys; mount -t devtmpfs dev /dev
        for module in /modules/*; do insmod $module; done
        echo; uname -a
        dataplane --test-threads 1 --nocapture {} && echo {PASSED}
        poweroff -f\n",
        filters.join(" ")
    );
    fs::write(root.join("init"), init)?;
    let pack = "chmod +x init; find . | bin/busybox cpio -o -H newc >../initramfs";
    run(Command::new("sh").args(["-ec", pack]).current_dir(&root))?;
    fs::remove_dir_all(root)?;
    Ok(work.join("initramfs"))
}

fn build_tests() -> Result<PathBuf> {
    let build = "build --workspace --bin isis-agent --test dataplane --message-format json-render-diagnostics";
    let messages = output(cargo().args(build.split(' ')))?;
    let executables = messages
        .split(r#""executable":""#)
        .skip(1)
        .filter_map(|rest| rest.split('"').next());
    let path = { executables }.find(|path| path.contains("/deps/dataplane-"));
    Ok(path.context("cargo did not name the tests' binary")?.into())
}

fn add_program(path: &Path, name: &str, root: &Path) -> Result<()> {
    fs::copy(path, root.join("bin").join(name))
        .with_context(|| format!("cannot copy {}", path.display()))?;
    // It fails on a static program, which needs nothing.
    let needs = Command::new("ldd")
        .arg(path)
        .output()
        .context("cannot run ldd")?
        .stdout;
    for library in String::from_utf8_lossy(&needs).split_whitespace() {
        let Some(inside) = library
            .strip_prefix('/')
            .map(|relative| root.join(relative))
        else {
            continue;
        };
        fs::create_dir_all(inside.parent().unwrap_or(root))?;
        fs::copy(library, inside)?;
    }
    Ok(())
}

fn find(folder: &Path, name: &str) -> Result<Option<PathBuf>> {
    let found = output(
        Command::new("find")
            .arg(folder)
            .args(["-type", "f", "-name", name]),
    )?;
    Ok(found.lines().next().map(PathBuf::from))
}

fn fresh(folder: PathBuf) -> Result<PathBuf> {
    if folder.exists() {
        fs::remove_dir_all(&folder)?;
    }
    fs::create_dir_all(&folder)?;
    Ok(folder)
}
