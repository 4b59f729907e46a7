here = 'packconv/_native'
checks = get_option('bounds_checks') ? 'True' : 'False'
cython_args = [
  '-I', meson.project_source_root(),
  '-X', 'language_level=3,cdivision=True,wraparound=False',
  '-X', f'boundscheck=@checks@,initializedcheck=@checks@',
]
# Never -ffast-math: it breaks rounding to integers and the checks for NaN.
c_args = cc.get_supported_arguments('-fno-math-errno', '-ffp-contract=fast')
math = cc.find_library('m', required: false)

foreach name : [
  '_machine', '_memory', '_watch', '_companding', '_stage', '_row', '_block', '_quiet', '_driver',
]
  py.extension_module(
    name,
    name + '.pyx',
    cython_args: cython_args,
    c_args: c_args + ['-DNPY_NO_DEPRECATED_API=NPY_1_23_API_VERSION'],
    include_directories: numpy_headers,
    dependencies: [math, openmp],
    install: true,
    subdir: here,
  )
endforeach

instruction_sets = {'baseline': []}
if host_machine.cpu_family() == 'x86_64'
  # On Skylake, a tight loop whose branch crosses a 32-byte boundary is decoded anew each time.
  # The AVX-512 loops wait on the cache, and gain nothing.
  aligned_branches = cc.first_supported_argument(
    '-mbranches-within-32B-boundaries',
    '-Wa,-mbranches-within-32B-boundaries',
  )
  avx2 = ['-mavx2', '-mfma', '-mtune=skylake']
  avx512 = ['-mavx512f', '-mavx512dq', '-mavx512vl', '-mavx512bw', '-mprefer-vector-width=512']
  instruction_sets += {'avx2': avx2 + aligned_branches, 'avx512': avx2 + avx512}
endif

foreach isa, flags : instruction_sets
  foreach bits : ['32', '64']
    name = f'_packing_@isa@_@bits@'
    py.extension_module(
      name,
      ['_packing.pyx', 'direct.c', 'fft.c'],
      cython_args: cython_args + ['--module-name', f'packconv._native.@name@'],
      c_args: c_args + flags + [f'-DPC_BITS=@bits@'],
      dependencies: math,
      install: true,
      subdir: here,
    )
  endforeach
endforeach
