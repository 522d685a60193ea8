# Every target does its own set-up, in .venv and build/.

PYTHON ?= python3
SEEDS ?= 0:25
TESTS ?= tests/test_cases.py tests/test_outputs.py tests/test_properties.py tests/test_stream.py
BIN := $(CURDIR)/.venv/bin
export PATH := $(BIN):$(PATH)

CPP := $(shell find cpp benchmarks examples -name '*.[ch]pp')
BUILD_INPUTS := pyproject.toml CMakeLists.txt $(shell find cpp -type f -not -path 'cpp/tests/*')
# It prints two paths to the same place where Python has both lib and lib64.
EIGEN = $$($(BIN)/python -m cmeel cmake | cut -d: -f1)
INCLUDES = -Icpp/include -isystem $(EIGEN)/include/eigen3
PIP_BUILD = $(BIN)/python -m pip install --quiet --no-build-isolation --no-deps
SURVEY = -m tests.survey --seeds $(SEEDS) --jobs $$(getconf _NPROCESSORS_ONLN)

# The quick and the instrumented package each have a folder, and -S keeps the usual one out of sight.
python_in = PYTHONPATH=build/$(1)/site:$$($(BIN)/python -c "import site; print(site.getsitepackages()[0])") \
    $(BIN)/python -S
SANITIZED = LD_PRELOAD="$$($(CXX) -print-file-name=libasan.so) $$($(CXX) -print-file-name=libstdc++.so)" \
    ASAN_OPTIONS=detect_leaks=0:allocator_may_return_null=1 $(call python_in,sanitize)

.PHONY: demo test test-python test-cpp quick lint format bench bench-cpp accuracy sweep soak survey sanitize sanitize-survey \
        cortex-m4 test-aarch64 test-mingw test-wheel clean

demo: .venv/demo .venv/kalmix
	$(BIN)/python examples/co2.py

test: test-cpp test-python

# The second run is on the portable module, and leaves out what cannot depend on it.
test-python: .venv/test .venv/kalmix
	$(BIN)/python -m pytest
	KALMIX_ISA=portable $(BIN)/python -m pytest -k "not reference and not docs and not examples and not dask"

quick: .venv/test
	$(PIP_BUILD) --upgrade --target build/quick/site . -Cbuild-dir=build/quick/build -Ccmake.define.KALMIX_QUICK=ON
	OPENBLAS_NUM_THREADS=1 $(call python_in,quick) -m pytest -x -m "not subprocess" -k "not reference" $(TESTS)

test-cpp: .venv/build
	$(call cpp_project,cpp,-DKALMIX_TESTS=ON,)
	$(BIN)/ctest --test-dir build/cpp --output-on-failure

lint: .venv/lint
	$(BIN)/ruff check .
	$(BIN)/ruff format --check .
	$(BIN)/clang-format --dry-run --Werror $(CPP)
	$(BIN)/mypy
	PYTHONPATH=python $(BIN)/lint-imports --no-cache

format: .venv/lint
	$(BIN)/ruff format .
	$(BIN)/ruff check --fix .
	$(BIN)/clang-format -i $(CPP)

bench: .venv/statsforecast .venv/kalmix
	$(BIN)/python -m pytest benchmarks -W ignore

accuracy: .venv/peers .venv/kalmix
	$(BIN)/python benchmarks/accuracy.py

sweep: .venv/peers .venv/kalmix
	$(BIN)/python benchmarks/sweep.py

bench-cpp: .venv/build
	mkdir -p build
	$(CXX) -std=c++17 -O2 -DNDEBUG $(CXXFLAGS) $(INCLUDES) benchmarks/embedded.cpp -o build/embedded
	build/embedded
	@nm --demangle --size-sort --radix=d build/embedded | awk -f benchmarks/code_size.awk

soak: .venv/test .venv/kalmix
	$(call cpp_project,cpp,-DKALMIX_TESTS=ON,)
	build/cpp/cpp/tests/test_drift 10000000
	$(BIN)/python benchmarks/soak.py

survey sanitize-survey: export OPENBLAS_NUM_THREADS = 1

survey: .venv/test .venv/kalmix
	$(BIN)/python $(SURVEY)
	KALMIX_ISA=portable $(BIN)/python $(SURVEY) --skip 'reference*'

sanitize: build/sanitize/site
	$(SANITIZED) -m pytest --capture=sys -m "not subprocess" -k "not reference"

sanitize-survey: build/sanitize/site
	$(SANITIZED) $(SURVEY) --skip 'reference*'
	KALMIX_ISA=portable $(SANITIZED) $(SURVEY) --skip 'reference*'

cortex-m4: .venv/build
	$(call needs,arm-none-eabi-g++,gcc-arm-none-eabi libstdc++-arm-none-eabi-newlib)
	mkdir -p build
	arm-none-eabi-g++ -std=c++17 -Os -DNDEBUG -mcpu=cortex-m4 -mthumb -mfloat-abi=hard \
	    -mfpu=fpv4-sp-d16 -fno-exceptions -fno-rtti -fno-threadsafe-statics -fno-math-errno \
	    -ffunction-sections -fdata-sections -Wl,--gc-sections --specs=nano.specs --specs=nosys.specs \
	    $(INCLUDES) examples/embedded/tracker.cpp -o build/tracker.elf
	arm-none-eabi-size build/tracker.elf
	@! arm-none-eabi-nm build/tracker.elf | grep -E ' (_?malloc(_r)?|__cxa_throw)$$'

test-aarch64: .venv/build
	$(call needs,aarch64-linux-gnu-g++,g++-aarch64-linux-gnu)
	$(call needs,qemu-aarch64,qemu-user)
	$(call cpp_project,aarch64,-DKALMIX_TESTS=ON,-DCMAKE_SYSTEM_NAME=Linux \
	    -DCMAKE_SYSTEM_PROCESSOR=aarch64 -DCMAKE_CXX_COMPILER=aarch64-linux-gnu-g++ \
	    -DCMAKE_EXE_LINKER_FLAGS=-static -DCMAKE_CROSSCOMPILING_EMULATOR=qemu-aarch64)
	$(BIN)/ctest --test-dir build/aarch64 --output-on-failure

test-mingw: .venv/build
	$(call needs,x86_64-w64-mingw32-g++-posix,g++-mingw-w64-x86-64-posix)
	$(call needs,wine,wine wine64)
	$(call cpp_project,mingw,-DKALMIX_TESTS=ON,-DCMAKE_SYSTEM_NAME=Windows \
	    -DCMAKE_CXX_COMPILER=x86_64-w64-mingw32-g++-posix -DCMAKE_CXX_FLAGS=-Wa$(comma)-mbig-obj \
	    -DCMAKE_EXE_LINKER_FLAGS=-static -DCMAKE_CROSSCOMPILING_EMULATOR=wine)
	$(BIN)/ctest --test-dir build/mingw --output-on-failure

# The last commit, built from a git URL and repaired by auditwheel, and then tested away from the
# sources, beside the oldest NumPy and SciPy that it declares. CXX=clang++ picks the compiler.
# One test is left out: it holds a residual to 10 times SciPy's, and to that of 1.10 it is 10.2.
test-wheel:
	rm -rf build/wheel && $(PYTHON) -m venv build/wheel/venv
	$(WHEEL_BIN)/python -m pip install --quiet "pip>=25.1"
	$(WHEEL_BIN)/python -m pip install --quiet --group oldest
	$(WHEEL_BIN)/python -m pip wheel --no-deps -w build/wheel/raw git+file://$(CURDIR) -Ccmake.define.KALMIX_WERROR=ON
	PATH=$(WHEEL_BIN):$$PATH auditwheel repair -w build/wheel/dist build/wheel/raw/*.whl
	$(WHEEL_BIN)/python -m pip install --quiet build/wheel/dist/*.whl
	$(WHEEL_BIN)/python -m pytest -n auto -W "ignore::DeprecationWarning" -k "not reference" \
	    --deselect "tests/test_riccati.py::test_residual_beside_scipy[native-undriven-False]"

clean:
	rm -rf .venv build

comma = ,
WHEEL_BIN = build/wheel/venv/bin
needs = @command -v $(1) > /dev/null || { echo "This needs $(1). On Debian: apt-get install $(2)"; exit 1; }
cpp_project = $(BIN)/cmake -S . -B build/$(1) -G Ninja --log-level=WARNING -DCMAKE_PREFIX_PATH=$(EIGEN) $(2) $(3) \
    && $(BIN)/cmake --build build/$(1)

.venv/pip:
	$(PYTHON) -m venv .venv
	$(BIN)/python -m pip install --quiet "pip>=25.1"
	touch $@

# One stamp for each dependency group of pyproject.toml.
.venv/build .venv/demo .venv/test .venv/lint .venv/peers: .venv/%: pyproject.toml | .venv/pip
	$(BIN)/python -m pip install --quiet --group $*
	touch $@

# It pins an older pandas, and runs beside the current one.
.venv/statsforecast: .venv/peers
	$(BIN)/python -m pip install --quiet --no-deps statsforecast coreforecast utilsforecast fugue triad adagio
	touch $@

.venv/kalmix: $(BUILD_INPUTS) | .venv/build
	@echo "Compiling kalmix; the first time takes two to four minutes."
	$(PIP_BUILD) --editable . -Cbuild-dir=build/python -Ccmake.define.KALMIX_WERROR=$(if $(CI),ON,OFF)
	touch $@

build/sanitize/site: $(BUILD_INPUTS) $(shell find python -name '*.py') | .venv/test
	$(PIP_BUILD) --upgrade --target $@ . -Cbuild-dir=build/sanitize/build \
	    -Ccmake.define.KALMIX_SANITIZE=ON -Cinstall.strip=false
	touch $@
