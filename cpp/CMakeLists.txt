# The Python extension modules.

option(KALMIX_WERROR "Treat warnings as errors" OFF)
option(KALMIX_SANITIZE "Build with AddressSanitizer, UBSan and Eigen's assertions" OFF)
option(KALMIX_QUICK "Build one module, for this processor, with few sizes and barely optimised" OFF)

find_package(pybind11 CONFIG REQUIRED)
find_package(Threads REQUIRED)

set(real runtime/kernels_small.cpp runtime/kernels_large.cpp runtime/kernels_real.cpp
         runtime/kernels_bank.cpp runtime/kernels_axes.cpp)
set(nonlinear runtime/kernels_nonlinear.cpp)
set(complex runtime/kernels_complex.cpp)
file(GLOB bindings CONFIGURE_DEPENDS bindings/*.cpp)

# Each group compiles as one file, so that its headers are parsed once a module.
set_source_files_properties(${real} PROPERTIES UNITY_GROUP real)
set_source_files_properties(${bindings} PROPERTIES UNITY_GROUP bindings)

set_source_files_properties(${complex} PROPERTIES COMPILE_DEFINITIONS KALMIX_COMPACT)

function(configure target name)
  set_target_properties(
    ${target} PROPERTIES UNITY_BUILD ON UNITY_BUILD_MODE GROUP POSITION_INDEPENDENT_CODE ON
                         CXX_VISIBILITY_PRESET hidden VISIBILITY_INLINES_HIDDEN ON)
  target_include_directories(${target} PRIVATE ${CMAKE_CURRENT_SOURCE_DIR})
  target_link_libraries(${target} PRIVATE kalmix Threads::Threads)
  target_compile_definitions(
    ${target} PRIVATE KALMIX_NAME=${name}
                      KALMIX_COMPILER="${CMAKE_CXX_COMPILER_ID} ${CMAKE_CXX_COMPILER_VERSION}")
  # By default Eigen's products take 128 kB of stack, which is all that a thread has under musl.
  target_compile_definitions(${target} PRIVATE EIGEN_STACK_ALLOCATION_LIMIT=8192)
  if(NOT MSVC)
    target_compile_options(${target} PRIVATE -fno-math-errno -Wall -Wextra
                                             $<$<BOOL:${KALMIX_WERROR}>:-Werror> ${ARGN})
  endif()
  if(KALMIX_QUICK)
    target_compile_options(${target} PRIVATE -Og -march=native -DKALMIX_COMPACT -DKALMIX_FEW_SIZES)
  endif()
  if(KALMIX_SANITIZE)
    set(sanitizers -fsanitize=address,undefined -fno-sanitize-recover=all)
    target_compile_options(${target} PRIVATE ${sanitizers} -O1 -g1 -UNDEBUG -DKALMIX_COMPACT)
    target_link_options(${target} PRIVATE ${sanitizers})
  endif()
endfunction()

# Eigen code built for different instruction sets must not share a binary, because the linker
# merges inline functions. So each set gets a module of its own, which exports nothing else.
#
# Only the real kernels are worth the time that full optimisation takes. They are linked first, so
# theirs are the copies of shared inline functions that stay. They are vectorised by hand, and the
# loops that -O3 would add only slow short ones down.
function(add_core name)
  add_library(${name}_real OBJECT ${real} ${nonlinear})
  configure(${name}_real ${name} -O2 -ffp-contract=fast ${ARGN})
  if(CMAKE_CXX_COMPILER_ID STREQUAL "GNU" AND NOT KALMIX_SANITIZE)
    target_compile_options(${name}_real PRIVATE -fpeel-loops -fno-tree-loop-distribute-patterns)
  endif()
  pybind11_add_module(${name} NO_EXTRAS $<TARGET_OBJECTS:${name}_real> ${complex} ${bindings})
  configure(${name} ${name} -O1 $<$<CXX_COMPILER_ID:GNU>:-fcx-fortran-rules> ${ARGN})
  if(CMAKE_SYSTEM_NAME STREQUAL "Linux")
    target_link_options(${name} PRIVATE -Wl,--version-script=${CMAKE_CURRENT_SOURCE_DIR}/bindings/exports.map)
  endif()
  install(TARGETS ${name} DESTINATION kalmix/_core)
endfunction()

add_core(portable)
if(CMAKE_SYSTEM_PROCESSOR MATCHES "^(x86_64|AMD64|amd64)$" AND NOT MSVC AND NOT KALMIX_QUICK
   AND NOT CMAKE_OSX_ARCHITECTURES MATCHES "arm64")
  add_core(avx2 -mavx2 -mfma)
  # Here the portable module is only a fallback, and fewer sizes keep the build short.
  target_compile_definitions(portable_real PRIVATE KALMIX_FEW_SIZES)
endif()
