# cmake -S examples/firmware -B build -DGENERATED=DIR && cmake --build build
# DIR holds the files of `dira compile` and `dira pair --c`, and a list of the pairings: see run.py.
cmake_minimum_required(VERSION 3.18)

set(CMAKE_SYSTEM_NAME Generic)
set(CMAKE_C_COMPILER arm-none-eabi-gcc)
set(CMAKE_TRY_COMPILE_TARGET_TYPE STATIC_LIBRARY)
project(firmware C)

set(GENERATED "" CACHE PATH "The folder of ctl.c, dira_receiver.c and pairings.h")
if(NOT EXISTS "${GENERATED}/ctl.c")
  message(FATAL_ERROR "Give -DGENERATED=DIR, the folder that dira compile wrote ctl.c into")
endif()

set(PROCESSOR -mcpu=cortex-m4 -mthumb -mfpu=fpv4-sp-d16 -mfloat-abi=hard)

add_executable(firmware.elf main.c board.c "${GENERATED}/ctl.c" "${GENERATED}/dira_receiver.c")
if(EXISTS "${GENERATED}/dira_sensor.c")
  target_sources(firmware.elf PRIVATE "${GENERATED}/dira_sensor.c")
endif()
target_include_directories(firmware.elf PRIVATE "${GENERATED}")
# With -std=c99, GCC uses the fused multiply-add only if it is told to.
target_compile_options(firmware.elf PRIVATE ${PROCESSOR} -O2 -ffp-contract=fast
  -std=c99 -Wall -Wextra -pedantic -Werror -ffunction-sections -fdata-sections)
target_link_options(firmware.elf PRIVATE ${PROCESSOR} -nostartfiles --specs=nano.specs
  -Wl,--gc-sections -T "${CMAKE_CURRENT_SOURCE_DIR}/board.ld")
target_link_libraries(firmware.elf m)
