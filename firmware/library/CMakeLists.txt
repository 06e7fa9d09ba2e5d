# The runtime and the node, for plain CMake or as an ESP-IDF component.
#
#     add_subdirectory(lib/kriglet)
#     target_link_libraries(app PRIVATE kriglet::kriglet)
#
# A model's own C, in lib/model of its export, belongs to the program that uses it.
cmake_minimum_required(VERSION 3.16)

if(ESP_PLATFORM)
    # KrigletFlash.h includes esp_partition.h, which has its own component from ESP-IDF 5 on.
    set(partitions esp_partition)
    if(IDF_VERSION_MAJOR LESS 5)
        set(partitions spi_flash)
    endif()
    idf_component_register(SRC_DIRS src src/node INCLUDE_DIRS src src/node REQUIRES ${partitions})
    return()
endif()

if(PROJECT_NAME AND NOT CMAKE_C_COMPILER_LOADED)
    # Enabling it below does not reach the parent, which would skip the model's C without a word.
    message(WARNING "A kriglet model is C. Add C to your project's languages: project(app C CXX)")
endif()
project(kriglet LANGUAGES C)
file(GLOB sources CONFIGURE_DEPENDS src/*.c src/node/*.c)
list(FILTER sources EXCLUDE REGEX "/\\._[^/]*$") # macOS's files of attributes
add_library(kriglet STATIC ${sources})
add_library(kriglet::kriglet ALIAS kriglet)
target_include_directories(kriglet PUBLIC src src/node)
target_compile_features(kriglet PUBLIC c_std_99)
if(CMAKE_C_COMPILER_ID MATCHES "GNU|Clang")
    # So that a link with --gc-sections keeps only the functions in use.
    target_compile_options(kriglet PRIVATE -ffunction-sections -fdata-sections)
endif()
