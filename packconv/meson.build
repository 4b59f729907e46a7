checks = get_option('bounds_checks') ? 'True' : 'False'
cython_args = [
  '-I', meson.project_source_root(),
  '-X', 'language_level=3,cdivision=True,wraparound=False,freethreading_compatible=True',
  '-X', f'boundscheck=@checks@,initializedcheck=@checks@',
  '-X', 'auto_pickle=False,binding=False,emit_code_comments=False',  # less to compile
  '-X', 'optimize.unpack_method_calls=False',
]
# Never -ffast-math: it breaks rounding to integers and the checks for NaN.
tuning = ['-fno-math-errno', '-fno-trapping-math', '-ffp-contract=fast']
# Cores that give the same bits must all fuse their multiply-adds, and GCC would not at -O1.
tuning += '-fexpensive-optimizations'
# GCC would clear and copy small structs with string instructions, which are slow to start.
tuning += '-mstringop-strategy=libcall'
# The loops are specialized by hand. GCC's own copies of them only make the build longer.
tuning += ['-fno-unswitch-loops', '-fno-split-loops', '-fno-version-loops-for-strides']
tuning += ['-fno-split-paths', '-fno-ipa-cp-clone', '--param=vect-epilogues-nomask=0']
# Its last searches for common subexpressions find nothing that makes them faster.
tuning += ['-fno-gcse', '-fno-gcse-after-reload']
# Cython writes helpers for every struct that a module cimports, and most go unused.
tuning += '-Wno-unused-function'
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
c_args += get_option('generic_512') ? '-DPC_PRETEND_512' : []
foreach flag : tuning
  c_args += cc.get_supported_arguments(prefix + flag)
endforeach
math = cc.find_library('m', required: false)
headers = [numpy_headers, include_directories('_backends/c', '_packing', '_patch/ties')]

# Modules that are built once. Their hot loops are in the vector code, so they are optimized less.
modules = {
  '_packing': ['_in_use'],
  '_engine': ['_buffers', '_cache', '_convolution', '_dispatch', '_kernels', '_loop', '_strips'],
  '_coefficients': ['_pairs', '_pearson', '_tiles'],
  '_convolve': ['_in_place', '_integers', '_partitions', '_solve', '_sums'],
  '_search': ['_image_peaks', '_loops_in_use', '_scan', '_summed'],
  '_resample': ['_polyphase', '_stream'],
  '_iir': ['_rows'],
  '_patch': ['_gate'],
  '_patch/ties': ['_flat', '_ordered'],
  'apps': ['_peaks'],
}
# Vector code, which is translated once, and compiled for each instruction set and these precisions.
vector_modules = {
  '_backends/_cores': ['32', '64'],
  '_packing/_loops': ['32', '64'],
  '_engine/_vectors': ['32', '64'],
  '_coefficients/_windows': ['32', '64'],
  '_coefficients/_tile_loops': ['32', '64'],
  '_search/_estimates': ['32', '64'],
  '_search/_summed_loops': ['32'],
  '_iir/_recursion': ['32', '64'],
  '_delay/_moments': ['64'],
  '_delay/_overlaps': ['64'],
}

level = get_option('optimization') == '3' ? '2' : get_option('optimization')
foreach folder, names : modules
  foreach name : names
    py.extension_module(
      name,
      folder / name + '.pyx',
      cython_args: cython_args,
      c_args: c_args,
      include_directories: headers,
      dependencies: name == '_loop' ? [math, openmp] : math,
      override_options: {'optimization': level},
      install: true,
      subdir: 'packconv' / folder,
    )
  endforeach
endforeach

cython = meson.get_compiler('cython')
foreach path, precisions : vector_modules
  folder = path.split('/')[0]
  name = path.split('/')[1]
  translated = custom_target(
    input: path + '.pyx',
    output: name + '.c',
    depfile: name + '.c.dep',
    command: [cython.cmd_array(), cython_args, '-M', '@INPUT@', '-o', '@OUTPUT@'],
  )
  foreach isa, flags : instruction_sets
    isa_args = folder == '_iir' ? [prefix + '-ffp-contract=off'] : []  # SciPy's bits need that
    foreach flag : flags
      isa_args += prefix + flag
    endforeach
    foreach bits : precisions
      binary = f'@name@_@isa@_@bits@'
      py.extension_module(
        binary,
        translated,
        c_args: c_args + isa_args + [f'-DPC_BITS=@bits@', f'-DPyInit_@name@=PyInit_@binary@'],
        include_directories: headers,
        dependencies: math,
        install: true,
        subdir: 'packconv' / folder,
      )
    endforeach
  endforeach
endforeach
