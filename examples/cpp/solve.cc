// Uploads a matrix and solves for two right-hand sides, from ritz.proto alone: see docs/protocol.md.
// It takes the machine to be little-endian, and the server to have no TLS. RITZ_TOKEN is sent if set.

#include <grpcpp/grpcpp.h>
#include <openssl/sha.h>

#include <algorithm>
#include <cmath>
#include <cstdint>
#include <cstdio>
#include <cstdlib>
#include <cstring>
#include <deque>
#include <string>
#include <thread>
#include <vector>

#include "ritz.grpc.pb.h"

namespace pb = ritz::v1;
using Vector = std::vector<double>;

// In canonical form: each row's columns in order, and no stored zero.
struct Csr {
  std::vector<int64_t> starts{0};
  std::vector<int32_t> columns;
  Vector values;

  int64_t order() const { return starts.size() - 1; }
};

Csr ConvectionDiffusion(int32_t n) {
  Csr A;
  for (int32_t i = 0; i < n; ++i) {
    for (auto [j, value] : {std::pair{i - 1, -1.2}, {i, 2.001}, {i + 1, -0.8}}) {
      if (j < 0 || j == n) continue;
      A.columns.push_back(j);
      A.values.push_back(value);
    }
    A.starts.push_back(A.values.size());
  }
  return A;
}

double Residual(const Csr& A, const Vector& x, const Vector& b) {
  double rr = 0, bb = 0;
  for (int64_t i = 0; i < A.order(); ++i) {
    double r = b[i];
    for (int64_t at = A.starts[i]; at < A.starts[i + 1]; ++at) r -= A.values[at] * x[A.columns[at]];
    rr += r * r;
    bb += b[i] * b[i];
  }
  return std::sqrt(rr / bb);
}

template <class T>
std::string Bytes(const std::vector<T>& array) {
  return {reinterpret_cast<const char*>(array.data()), array.size() * sizeof(T)};
}

std::string Fingerprint(const Csr& A, const std::string& payload) {
  std::vector<int64_t> sizes{pb::SCALAR_FLOAT64, A.order(), int64_t(A.values.size())};
  std::string all = "ritz.csr" + Bytes(sizes) + payload, hex;
  unsigned char digest[SHA256_DIGEST_LENGTH];
  SHA256(reinterpret_cast<const unsigned char*>(all.data()), all.size(), digest);
  for (int byte : digest) hex += {"0123456789abcdef"[byte / 16], "0123456789abcdef"[byte % 16]};
  return hex;
}

// The first message has the header. If a write fails, `Finish` says why.
template <class Message, class Stream>
void Send(Stream& stream, Message message, const std::string& payload) {
  constexpr size_t kChunk = 1 << 20;
  for (size_t at = 0; at < payload.size(); at += kChunk, message.Clear()) {
    message.set_data(payload.substr(at, kChunk));
    if (!stream.Write(message)) return;
  }
  stream.WritesDone();
}

void AddMetadata(grpc::ClientContext& context, const std::string& fingerprint) {
  context.AddMetadata("ritz-fingerprint", fingerprint);
  if (const char* token = std::getenv("RITZ_TOKEN")) {
    context.AddMetadata("authorization", std::string("Bearer ") + token);
  }
}

void Check(const grpc::Status& status) {
  if (status.ok()) return;
  std::fprintf(stderr, "Error: %s\n", status.error_message().c_str());
  std::exit(2);
}

std::string Upload(pb::Ritz::Stub& stub, const Csr& A) {
  std::string payload = Bytes(A.starts) + Bytes(A.columns) + Bytes(A.values);
  pb::UploadMatrixRequest request;
  request.mutable_header()->set_fingerprint(Fingerprint(A, payload));
  pb::CsrHeader* csr = request.mutable_header()->mutable_csr();
  csr->set_rows(A.order());
  csr->set_columns(A.order());
  csr->set_entries(A.values.size());
  csr->set_scalar(pb::SCALAR_FLOAT64);

  grpc::ClientContext context;
  AddMetadata(context, request.header().fingerprint());
  pb::MatrixInfo info;
  auto stream = stub.UploadMatrix(&context, &info);
  Send(*stream, request, payload);
  Check(stream->Finish());
  return info.fingerprint();
}

struct Solution {
  pb::Answer answer;
  Vector x;
};

std::vector<Solution> Solve(pb::Ritz::Stub& stub, const std::string& fingerprint,
                            const std::vector<Vector>& B) {
  const size_t n = B[0].size();
  pb::SolveRequest request;
  pb::Batch* batch = request.mutable_header();
  batch->set_fingerprint(fingerprint);
  batch->set_rows(n);
  batch->set_columns(B.size());
  batch->set_scalar(pb::SCALAR_FLOAT64);
  batch->mutable_options()->set_rtol(1e-8);
  std::string payload;
  for (const Vector& b : B) payload += Bytes(b);

  grpc::ClientContext context;
  AddMetadata(context, fingerprint);
  auto stream = stub.Solve(&context);
  // The server takes only so many columns ahead of the answers that have been read.
  std::thread sender([&] { Send(*stream, request, payload); });

  std::vector<Solution> solutions(B.size());
  std::deque<pb::Answer> declared;
  std::string data;
  for (pb::SolveResponse response; stream->Read(&response);) {
    declared.insert(declared.end(), response.header().begin(), response.header().end());
    data += response.data();
    while (!declared.empty()) {
      const pb::Answer& answer = declared.front();
      const size_t length = (n + answer.matvecs() + 1) * sizeof(double);  // x, then the history
      if (data.size() < length) break;
      Solution& solution = solutions.at(answer.column()) = {answer, Vector(n)};
      std::memcpy(solution.x.data(), data.data(), n * sizeof(double));
      data.erase(0, length);
      declared.pop_front();
    }
  }
  sender.join();
  Check(stream->Finish());
  return solutions;
}

int main(int argc, char** argv) {
  grpc::ChannelArguments arguments;
  arguments.SetInt(GRPC_ARG_ENABLE_HTTP_PROXY, 0);
  auto stub = pb::Ritz::NewStub(grpc::CreateCustomChannel(
      argc > 1 ? argv[1] : "127.0.0.1:7878", grpc::InsecureChannelCredentials(), arguments));

  const Csr A = ConvectionDiffusion(200000);
  std::vector<Vector> B(2, Vector(A.order(), 1.0));
  for (int64_t i = 0; i < A.order(); ++i) B[1][i] = std::sin(0.01 * i);

  const std::string fingerprint = Upload(*stub, A);
  std::printf("matrix %s\n", fingerprint.c_str());
  bool converged = true;
  for (const auto& [answer, x] : Solve(*stub, fingerprint, B)) {
    std::printf("column %d: %s after %d matvecs, residual %.1e as computed here\n",
                int(answer.column()), pb::Status_Name(answer.status()).c_str(),
                int(answer.matvecs()), Residual(A, x, B[answer.column()]));
    converged &= answer.status() == pb::STATUS_CONVERGED;
  }
  return converged ? 0 : 1;
}
