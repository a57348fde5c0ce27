//! The `bpf(2)` commands that aya does not offer: maps of a size chosen at run time, their memory, and
//! pins of any kind.

use std::ffi::CString;
use std::io;
use std::marker::PhantomData;
use std::os::fd::{AsFd, AsRawFd, BorrowedFd, FromRawFd, OwnedFd};
use std::os::unix::ffi::OsStrExt;
use std::path::Path;
use std::sync::atomic::AtomicU32;

use aya::maps::MapData;
use aya_obj::generated::{BPF_F_MMAPABLE, bpf_attr, bpf_cmd, bpf_map_type};
use bytemuck::Pod;
use memmap2::{MmapOptions, MmapRaw};
use nix::sys::statfs::{BPF_FS_MAGIC, statfs};

pub fn zeroed() -> bpf_attr {
    // SAFETY: the union holds only integers, and the kernel wants unused fields zero.
    unsafe { std::mem::zeroed() }
}

/// # Safety
/// Every pointer in `attr` must be valid for as many bytes as `command` reads or writes there.
pub unsafe fn bpf(command: bpf_cmd, attr: &mut bpf_attr) -> io::Result<i32> {
    // SAFETY: by the caller.
    match unsafe {
        libc::syscall(
            libc::SYS_bpf,
            command,
            &raw mut *attr,
            size_of::<bpf_attr>(),
        )
    } {
        ..0 => Err(io::Error::last_os_error()),
        result => Ok(result as i32),
    }
}

/// # Safety
/// As [`bpf`], for a command that returns a new file descriptor.
pub unsafe fn bpf_fd(command: bpf_cmd, attr: &mut bpf_attr) -> io::Result<OwnedFd> {
    // SAFETY: by the caller; nothing else owns the new descriptor.
    unsafe { bpf(command, attr).map(|fd| OwnedFd::from_raw_fd(fd)) }
}

pub fn raw(fd: BorrowedFd) -> u32 {
    fd.as_raw_fd().cast_unsigned()
}

pub fn load_btf(btf: &[u8]) -> io::Result<OwnedFd> {
    let mut attr = zeroed();
    attr.__bindgen_anon_7.btf = btf.as_ptr() as u64;
    attr.__bindgen_anon_7.btf_size = btf.len() as u32;
    // SAFETY: the pointer and the length are one slice's.
    unsafe { bpf_fd(bpf_cmd::BPF_BTF_LOAD, &mut attr) }
}

/// Whether `folder` is on a BPF file system, or would be if it were made.
pub fn can_pin_in(folder: &Path) -> io::Result<bool> {
    let existing = folder.ancestors().find(|path| path.exists());
    Ok(statfs(existing.unwrap_or(Path::new(".")))?.filesystem_type() == BPF_FS_MAGIC)
}

pub fn open_pin(path: &Path) -> io::Result<OwnedFd> {
    let path = CString::new(path.as_os_str().as_bytes())?;
    let mut attr = zeroed();
    attr.__bindgen_anon_4.pathname = path.as_ptr() as u64;
    // SAFETY: the path is a C string.
    unsafe { bpf_fd(bpf_cmd::BPF_OBJ_GET, &mut attr) }
}

pub fn pin(object: BorrowedFd, path: &Path) -> io::Result<()> {
    let path = CString::new(path.as_os_str().as_bytes())?;
    let mut attr = zeroed();
    attr.__bindgen_anon_4.pathname = path.as_ptr() as u64;
    attr.__bindgen_anon_4.bpf_fd = raw(object);
    // SAFETY: the path is a C string.
    unsafe { bpf(bpf_cmd::BPF_OBJ_PIN, &mut attr) }.map(drop)
}

/// The start of what the kernel says of a map, a program or a link. Its type and its ID come first.
pub fn info_words(object: BorrowedFd) -> io::Result<[u32; 5]> {
    let (mut attr, mut words) = (zeroed(), [0; 5]);
    attr.info.bpf_fd = raw(object);
    attr.info.info = words.as_mut_ptr() as u64;
    attr.info.info_len = size_of_val(&words) as u32;
    // SAFETY: the buffer has that length, and its zeros ask for no more.
    unsafe { bpf(bpf_cmd::BPF_OBJ_GET_INFO_BY_FD, &mut attr) }.map(|_| words)
}

/// What is pinned at `path`, as the kernel names it: `bpf-prog`, `bpf-map` or `bpf_link`.
pub fn pinned_kind(path: &Path) -> Option<String> {
    let object = open_pin(path).ok()?;
    let name = std::fs::read_link(format!("/proc/thread-self/fd/{}", raw(object.as_fd()))).ok()?;
    Some(name.to_str()?.strip_prefix("anon_inode:")?.to_owned())
}

/// What an array holds.
#[derive(Clone, Copy, Debug)]
pub enum Contents<'a> {
    /// Values with their type: a BTF object, and the IDs in it of the key and the value.
    Values {
        size: usize,
        btf: BorrowedFd<'a>,
        types: [u32; 2],
    },
    /// Maps like this one.
    Maps(&'a RawArray),
    /// Programs, of the kind that is first put there.
    Programs,
}

/// An array map. Every method checks its buffers against the map's own sizes.
#[derive(Debug)]
pub struct RawArray {
    map: MapData,
    /// Of one element as the system call sees it: for a per-CPU array, the values of all CPUs.
    element_size: usize,
    entries: usize,
}

impl RawArray {
    pub fn create(name: &str, entries: usize, contents: Contents) -> io::Result<Self> {
        let mut attr = zeroed();
        // SAFETY: all variants of the union are integers.
        let create = unsafe { &mut attr.__bindgen_anon_1 };
        create.key_size = 4;
        create.max_entries = entries as u32;
        for (to, from) in create.map_name[..15].iter_mut().zip(name.bytes()) {
            *to = from as _;
        }
        create.map_type = match contents {
            Contents::Values { size, btf, types } => {
                create.value_size = size as u32;
                create.btf_fd = raw(btf);
                [create.btf_key_type_id, create.btf_value_type_id] = types;
                create.map_flags = BPF_F_MMAPABLE;
                bpf_map_type::BPF_MAP_TYPE_ARRAY
            }
            Contents::Maps(template) => {
                create.value_size = 4;
                create.inner_map_fd = template.fd();
                bpf_map_type::BPF_MAP_TYPE_ARRAY_OF_MAPS
            }
            Contents::Programs => {
                create.value_size = 4;
                bpf_map_type::BPF_MAP_TYPE_PROG_ARRAY
            }
        } as u32;
        // SAFETY: the command takes no pointer.
        let fd = unsafe { bpf_fd(bpf_cmd::BPF_MAP_CREATE, &mut attr) }?;
        Self::new(MapData::from_fd(fd).map_err(io::Error::other)?)
    }

    pub fn new(map: MapData) -> io::Result<Self> {
        use aya::maps::MapType::{Array, ArrayOfMaps, PerCpuArray, ProgramArray};
        let info = map.info().map_err(io::Error::other)?;
        let size = info.value_size() as usize;
        let element_size = match info.map_type().map_err(io::Error::other)? {
            Array | ArrayOfMaps | ProgramArray => size,
            PerCpuArray => size.next_multiple_of(8) * possible_cpus()?,
            _ => return Err(io::Error::other("the map is not an array")),
        };
        Ok(Self {
            map,
            element_size,
            entries: info.max_entries() as usize,
        })
    }

    pub fn element_size(&self) -> usize {
        self.element_size
    }

    pub fn entries(&self) -> usize {
        self.entries
    }

    pub fn id(&self) -> io::Result<u32> {
        Ok(self.map.info().map_err(io::Error::other)?.id())
    }

    /// Sets the first element of an array of programs, or empties it.
    pub fn set_program(&self, program: Option<BorrowedFd>) -> io::Result<()> {
        let (mut attr, key, value) = (zeroed(), 0_u32, program.map(raw));
        attr.__bindgen_anon_2.map_fd = self.fd();
        attr.__bindgen_anon_2.key = &raw const key as u64;
        let Some(value) = &value else {
            // SAFETY: an array's key is one `u32`.
            return match unsafe { bpf(bpf_cmd::BPF_MAP_DELETE_ELEM, &mut attr) } {
                Err(error) if error.kind() != io::ErrorKind::NotFound => Err(error),
                _ => Ok(()),
            };
        };
        if self.element_size != size_of_val(value) {
            return Err(io::Error::other("the map's values have another size"));
        }
        attr.__bindgen_anon_2.__bindgen_anon_1.value = &raw const *value as u64;
        // SAFETY: the key and the value have the map's sizes.
        unsafe { bpf(bpf_cmd::BPF_MAP_UPDATE_ELEM, &mut attr) }.map(drop)
    }

    /// The memory of a map that was made with [`Contents::Values`].
    pub fn memory<T: Pod>(&self) -> io::Result<Memory<T>> {
        let mapping = MmapOptions::new()
            .len(self.entries * self.element_size)
            .map_raw(self.map.fd().as_fd().as_raw_fd())?;
        Ok(Memory {
            mapping,
            element: PhantomData,
        })
    }

    pub fn fd(&self) -> u32 {
        raw(self.map.fd().as_fd())
    }

    /// Sets the elements at `indices`, which `values` holds one after another.
    pub fn write<T: Pod>(&self, indices: &[u32], values: &[T]) -> io::Result<()> {
        if size_of_val(values) != indices.len() * self.element_size {
            return Err(io::Error::other("the map's values have another size"));
        }
        // SAFETY: the sizes agree, and the command only reads.
        unsafe {
            let (keys, values) = (indices.as_ptr() as u64, values.as_ptr() as u64);
            self.batch(
                bpf_cmd::BPF_MAP_UPDATE_BATCH,
                None,
                keys,
                values,
                indices.len(),
            )
        }
    }

    /// Fills `values` with the elements from `first` on.
    pub fn read<T: Pod>(&self, first: u32, values: &mut [T]) -> io::Result<()> {
        let mut keys = vec![0_u32; size_of_val(values) / self.element_size];
        let (after, count) = (first.checked_sub(1), keys.len());
        // SAFETY: both buffers have room for `count` elements, and any bytes are a `T`.
        unsafe {
            let (keys, values) = (keys.as_mut_ptr() as u64, values.as_mut_ptr() as u64);
            self.batch(bpf_cmd::BPF_MAP_LOOKUP_BATCH, after, keys, values, count)
        }
    }

    /// Puts maps into an array of maps. The kernel returns once no program can see the old ones.
    pub fn set_maps<'a>(&self, maps: impl Iterator<Item = (u32, &'a Self)>) -> io::Result<()> {
        let (indices, fds): (Vec<_>, Vec<_>) = maps.map(|(index, map)| (index, map.fd())).unzip();
        if indices.is_empty() {
            Ok(())
        } else {
            self.write(&indices, &fds)
        }
    }

    /// # Safety
    /// `keys` and `values` must each point at `count` elements.
    unsafe fn batch(
        &self,
        command: bpf_cmd,
        after: Option<u32>,
        keys: u64,
        values: u64,
        count: usize,
    ) -> io::Result<()> {
        let (mut attr, mut last) = (zeroed(), 0_u32);
        attr.batch.in_batch = after.as_ref().map_or(0, |after| &raw const *after as u64);
        attr.batch.out_batch = &raw mut last as u64;
        attr.batch.keys = keys;
        attr.batch.values = values;
        attr.batch.count = count as u32;
        attr.batch.map_fd = self.fd();
        // SAFETY: by the caller; an array's place in a batch is one `u32`.
        unsafe { bpf(command, &mut attr) }.map(drop)
    }
}

impl AsFd for RawArray {
    fn as_fd(&self) -> BorrowedFd<'_> {
        self.map.fd().as_fd()
    }
}

/// An array's values, which programs may be using. Each method panics past the end.
pub struct Memory<T> {
    mapping: MmapRaw,
    element: PhantomData<T>,
}

impl<T: Pod> Memory<T> {
    fn at(&self, index: u32) -> *mut T {
        assert!((index as usize) < self.mapping.len() / size_of::<T>());
        self.mapping
            .as_mut_ptr()
            .cast::<T>()
            .wrapping_add(index as usize)
    }

    pub fn get(&self, index: u32) -> T {
        // SAFETY: the element is in the mapping, which is aligned to a page, and any bytes are a `T`.
        unsafe { self.at(index).read_volatile() }
    }

    pub fn set(&self, index: u32, value: T) {
        // SAFETY: as in `get`.
        unsafe { self.at(index).write_volatile(value) }
    }

    pub fn len(&self) -> u32 {
        (self.mapping.len() / size_of::<T>()) as u32
    }

    /// Sets the elements from `first` on, which no program may be reading.
    pub fn fill(&self, first: usize, values: &[T]) {
        assert!(first + values.len() <= self.len() as usize);
        // SAFETY: they fit, and no reference to them exists.
        unsafe {
            self.at(0)
                .add(first)
                .copy_from_nonoverlapping(values.as_ptr(), values.len())
        }
    }

    /// The 32 bits that lie `offset` octets into the element `index`.
    pub fn word(&self, index: u32, offset: usize) -> &AtomicU32 {
        let word = self
            .at(index)
            .cast::<u8>()
            .wrapping_add(offset)
            .cast::<u32>();
        let end = index as usize * size_of::<T>() + offset + size_of::<u32>();
        assert!(word.is_aligned() && end <= self.mapping.len());
        // SAFETY: it is aligned, and in a mapping that lives as long as `self`.
        unsafe { AtomicU32::from_ptr(word) }
    }
}

/// The kernel memory of a map.
pub fn locked_bytes(map: BorrowedFd) -> Option<usize> {
    let info = format!("/proc/thread-self/fdinfo/{}", raw(map));
    let info = std::fs::read_to_string(info).ok()?;
    let bytes = info.lines().find_map(|line| line.strip_prefix("memlock:"));
    bytes?.trim().parse().ok()
}

pub fn possible_cpus() -> io::Result<usize> {
    aya::util::nr_cpus().map_err(|(_, error)| error)
}
