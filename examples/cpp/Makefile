# apt-get install g++ pkg-config libgrpc++-dev libprotobuf-dev libssl-dev protobuf-compiler-grpc
#     make && build/solve 127.0.0.1:7878

BUILD ?= build
PROTO := ../../proto/ritz/v1
LIBRARIES := grpc++ protobuf libcrypto
CXXFLAGS += -std=c++17 -I$(BUILD) $(shell pkg-config --cflags $(LIBRARIES))

$(BUILD)/solve: solve.cc $(BUILD)/ritz.pb.cc
	$(CXX) $(CXXFLAGS) $^ $(BUILD)/ritz.grpc.pb.cc $(shell pkg-config --libs $(LIBRARIES)) -o $@

$(BUILD)/ritz.pb.cc: $(PROTO)/ritz.proto
	mkdir -p $(BUILD)
	protoc -I$(PROTO) --cpp_out=$(BUILD) --grpc_out=$(BUILD) \
		--plugin=protoc-gen-grpc=$$(command -v grpc_cpp_plugin) $<
