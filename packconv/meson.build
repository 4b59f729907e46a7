checks = get_option('bounds_checks') ? 'True' : 'False'
cython_args = [
  '-I', meson.project_source_root(),
  '-X', 'language_level=3,cdivision=True,wraparound=False',
  '-X', f'boundscheck=@checks@,initializedcheck=@checks@',
]
# Never -ffast-math: it breaks rounding to integers and the checks for NaN.
tuning = ['-fno-math-errno', '-fno-trapping-math', '-ffp-contract=fast']
# GCC would clear and copy small structs with string instructions, which are slow to start.
tuning += '-mstringop-strategy=libcall'
# MinGW's stack is aligned too little for the wide vectors that GCC keeps there.
tuning += host_machine.system() == 'windows' ? '-Wa,-muse-unaligned-vector-move' : []

instruction_sets = {'baseline': []}
if host_machine.cpu_family() == 'x86_64'
  avx2 = ['-mavx2', '-mfma', '-mtune=skylake']
  avx512 = ['-mavx512f', '-mavx512dq', '-mavx512vl', '-mavx512bw', '-mprefer-vector-width=512']
  if get_option('generic_512')
    avx512 = ['-DPC_GENERIC_512', '-Wno-psabi']
  endif
  # On Skylake, a tight loop whose branch crosses a 32-byte boundary is decoded anew each time.
  avx2 += cc.first_supported_argument(
    '-mbranches-within-32B-boundaries',
    '-Wa,-mbranches-within-32B-boundaries',
  )
  instruction_sets += {'avx2': avx2, 'avx512': avx2 + avx512}
endif

prefix = cc.get_id() == 'clang-cl' ? '/clang:' : ''  # which passes on an option of Clang's own
c_args = ['-DNPY_NO_DEPRECATED_API=NPY_1_23_API_VERSION']
foreach flag : tuning
  c_args += cc.get_supported_arguments(prefix + flag)
endforeach
math = cc.find_library('m', required: false)
headers = [numpy_headers, include_directories('_backends/c', '_packing', '_patch')]

# Each folder's Cython modules,
modules = {
  '_backends': ['_cancel', '_cpu', '_memory'],
  '_packing': ['_companding', '_dispatch'],
  '_blocks': [
    '_block', '_cutting', '_driver', '_flat', '_grid', '_kernels', '_openmp', '_pearson',
    '_prepare', '_quiet', '_resample', '_row', '_runs', '_spans', '_strips', '_tasks', '_team',
  ],
  '_filters': ['_pairs'],
  '_problem': ['_solve'],
  '_patch': ['_gate', '_ordered', '_scan'],
  'apps': ['_peaks'],
}
# and those that are built for each instruction set and precision, with their C sources.
vector_modules = {
  '_backends': {'_cores': ['_backends/c/direct.c', '_backends/c/fft.c', '_backends/c/polyphase.c']},
  '_packing': {'_loops': []},
  '_blocks': {'_vectors': []},
}

foreach folder, names : modules
  foreach name : names
    py.extension_module(
      name,
      folder / name + '.pyx',
      cython_args: cython_args,
      c_args: c_args + (get_option('generic_512') ? ['-DPC_GENERIC_512'] : []),
      include_directories: headers,
      dependencies: folder == '_blocks' ? [math, openmp] : math,
      install: true,
      subdir: 'packconv' / folder,
    )
  endforeach
endforeach

foreach folder, sources : vector_modules
  foreach name, c_sources : sources
    foreach isa, flags : instruction_sets
      isa_args = []
      foreach flag : flags
        isa_args += prefix + flag
      endforeach
      foreach bits : ['32', '64']
        py.extension_module(
          f'@name@_@isa@_@bits@',
          [folder / name + '.pyx', c_sources],
          cython_args: cython_args + ['--module-name', f'packconv.@folder@.@name@_@isa@_@bits@'],
          c_args: c_args + isa_args + [f'-DPC_BITS=@bits@'],
          include_directories: headers,
          dependencies: math,
          install: true,
          subdir: 'packconv' / folder,
        )
      endforeach
    endforeach
  endforeach
endforeach
