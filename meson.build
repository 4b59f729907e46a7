project(
  'packconv',
  'c',
  'cython',
  version: '0.1.0',
  license: 'BSD-3-Clause',
  meson_version: '>=1.5',
  default_options: ['buildtype=release', 'c_std=gnu11,c11'],
)

py = import('python').find_installation(pure: false)
cc = meson.get_compiler('c')
if cc.get_id() not in ['gcc', 'clang', 'clang-cl']
  error('packconv uses GCC vector extensions: set CC to gcc, clang or clang-cl.')
endif

# Two copies of LLVM's OpenMP abort a process, and on macOS other packages bring their own.
wanted = get_option('openmp').disable_auto_if(host_machine.system() == 'darwin')
openmp = dependency('openmp', language: 'c', required: wanted)
if not openmp.found()
  warning('OpenMP is not in use, so packconv will run on one thread.')
endif

# Relative, since Meson refuses an absolute path to an environment inside the checkout.
numpy_headers = include_directories(
  run_command(
    py,
    ['-c', 'import numpy, os, sys; print(os.path.relpath(numpy.get_include(), sys.argv[1]))',
     meson.project_source_root()],
    check: true,
  ).stdout().strip(),
)

install_subdir(
  'packconv',
  install_dir: py.get_install_dir(),
  install_tag: 'python-runtime',
  exclude_directories: ['__pycache__', '_backends/c'],
  exclude_files: ['meson.build'],
)
subdir('packconv')
