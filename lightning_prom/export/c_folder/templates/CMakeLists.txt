# In your own CMakeLists.txt, which also chooses the compiler and the CPU:
#
#     add_subdirectory(THIS_FOLDER)
#     target_link_libraries(YOUR_PROGRAM PRIVATE @@library)
cmake_minimum_required(VERSION 3.13...3.25)
project(@@library LANGUAGES C)

if(TARGET @@library)
    message(FATAL_ERROR "Two networks have one name. Give each its own, with prom export --name.")
endif()

add_library(@@library STATIC
    @@wrappers)
target_include_directories(@@library INTERFACE . src)
set_target_properties(@@library PROPERTIES C_STANDARD 11 C_EXTENSIONS ON UNITY_BUILD OFF)

# The Makefile gives the reason for each of these.
target_compile_options(@@library PRIVATE
    -fno-fast-math -ffp-contract=off -ffunction-sections -fdata-sections)

# A build without a type is not optimized at all, and the kernels would crawl.
if(NOT CMAKE_C_FLAGS MATCHES "(^| )-O")
    target_compile_options(@@library BEFORE PRIVATE $<$<CONFIG:>:-O2>)
endif()

if(CMAKE_SOURCE_DIR STREQUAL PROJECT_SOURCE_DIR AND NOT CMAKE_SYSTEM_NAME STREQUAL Generic)
    add_executable(example example.c)
    target_link_libraries(example PRIVATE @@library m)
endif()
