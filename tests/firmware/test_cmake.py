"""An export's library in a CMake project, and in a stand-in for ESP-IDF's build."""

import subprocess

import pytest

PLAIN = """
add_subdirectory("${EXPORT}/lib/kriglet" kriglet)
target_link_libraries(app PRIVATE kriglet::kriglet)
"""
# ESP-IDF first runs a component's file as a script, to learn what it requires.
REQUIREMENTS = """
set(ESP_PLATFORM 1)
macro(idf_component_register)
    cmake_parse_arguments(given "" "" "SRC_DIRS;INCLUDE_DIRS;REQUIRES" ${ARGN})
    message("${given_REQUIRES}${given_UNPARSED_ARGUMENTS}")
endmacro()
include("${EXPORT}/lib/kriglet/CMakeLists.txt")
"""
IDF = """
set(ESP_PLATFORM 1)
function(idf_component_register)
    cmake_parse_arguments(given "" "" "SRC_DIRS;INCLUDE_DIRS;REQUIRES" ${ARGN})
    list(TRANSFORM given_SRC_DIRS APPEND "/*.c")
    file(GLOB sources ${given_SRC_DIRS})
    add_library(component STATIC ${sources})
    target_include_directories(component PUBLIC ${given_INCLUDE_DIRS})
endfunction()
add_subdirectory("${EXPORT}/lib/kriglet" kriglet)
target_link_libraries(app PRIVATE component)
"""
PROJECT = """
cmake_minimum_required(VERSION 3.16)
project(app C)
add_executable(app "${EXPORT}/example.c" "${EXPORT}/lib/model/city_model.c")
target_sources(app PRIVATE "${EXPORT}/src/kg_builtin.c")
target_include_directories(app PRIVATE "${EXPORT}/lib/model")
target_link_options(app PRIVATE -Wl,--require-defined=kg_node_start)
"""


@pytest.fixture(scope="module")
def cmake(need, small_field, project_of):
    need("cmake", "make")
    export = f"-DEXPORT={project_of(small_field.program).path}"

    def run(*arguments):
        given = arguments if arguments[0] == "--build" else (export, *arguments)
        result = subprocess.run(["cmake", *map(str, given)], capture_output=True, text=True)
        assert result.returncode == 0, result.stderr
        return result.stderr

    return run


@pytest.mark.parametrize("use", [PLAIN, IDF], ids=["plain", "ESP-IDF"])
def test_the_example_builds_and_predicts(cmake, tmp_path, use):
    (tmp_path / "CMakeLists.txt").write_text(PROJECT + use)
    cmake("-S", tmp_path, "-B", tmp_path / "build")
    cmake("--build", tmp_path / "build")
    assert " +- " in subprocess.check_output([tmp_path / "build/app"], text=True)


@pytest.mark.parametrize(("version", "required"), [(4, "spi_flash"), (5, "esp_partition")])
def test_the_component_requires_the_partition_routines(cmake, tmp_path, version, required):
    (script := tmp_path / "early.cmake").write_text(REQUIREMENTS)
    assert cmake(f"-DIDF_VERSION_MAJOR={version}", "-P", script).strip() == required


@pytest.mark.parametrize("languages", ["CXX", "C CXX"])
def test_a_project_without_c_is_told_to_enable_it(cmake, tmp_path, languages):
    use = 'add_subdirectory("${EXPORT}/lib/kriglet" kriglet)'
    text = f"cmake_minimum_required(VERSION 3.16)\nproject(app {languages})\n{use}\n"
    (tmp_path / "CMakeLists.txt").write_text(text)
    assert ("Add C to" in cmake("-S", tmp_path, "-B", tmp_path / "build")) == (languages == "CXX")
