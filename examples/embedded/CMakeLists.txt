cmake_minimum_required(VERSION 3.18)
project(tracker LANGUAGES CXX)

if(KALMIX_SOURCE)
  add_subdirectory(${KALMIX_SOURCE} kalmix)
else()
  find_package(kalmix REQUIRED)
endif()

add_executable(tracker tracker.cpp)
target_link_libraries(tracker PRIVATE kalmix::kalmix)
